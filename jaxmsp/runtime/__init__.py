"""The process around the solvers: devices, hosts, threads, deadlines and the compilation cache."""
