"""First-order methods: PDHG with an exact projection, and with diagonal steps for stages that cannot be factored."""
