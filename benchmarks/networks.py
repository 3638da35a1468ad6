"""What the generated PyPSA networks share: snapshots, buses, and spells of weather."""

from __future__ import annotations

import numpy as np


class Region:
    """A network with buses and nothing on them yet. Every year has the same `layout`, and weather of its own."""

    def __init__(self, buses: int, snapshots: int, hours_per_snapshot: int, year: int) -> None:
        import pandas as pd  # here, so that a process which only trains need not load them
        import pypsa

        self.layout, self._weather = np.random.default_rng(0), np.random.default_rng([1, year])
        self.names = np.array([f"bus {number}" for number in range(buses)], object)
        self.network = n = pypsa.Network()
        n.set_snapshots(pd.date_range(f"{2001 + year}-01-01", periods=snapshots, freq=f"{hours_per_snapshot}h"))
        n.snapshot_weightings.loc[:, :] = float(hours_per_snapshot)
        n.add("Carrier", "AC")
        n.add("Bus", self.names)

    def spells(self, memory: float) -> np.ndarray:
        """Standard normal values by snapshot and bus, each correlated with the one before by `memory`."""
        from scipy.signal import lfilter

        snapshots, normal = len(self.network.snapshots), self._weather.normal
        shocks = 0.8 * normal(size=(snapshots, 1)) + 0.6 * normal(size=(snapshots, len(self.names)))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)

    def demand(self, winter: np.ndarray, daylight: np.ndarray, memory: float) -> np.ndarray:
        sizes = self.layout.uniform(70, 130, len(self.names))
        return sizes * (1 + 0.15 * winter + 0.15 * daylight + 0.04 * self.spells(memory))

    def sun(self, winter: np.ndarray, daylight: np.ndarray, memory: float) -> np.ndarray:
        return np.clip(daylight.clip(0) * (0.55 - 0.25 * winter + 0.12 * self.spells(memory)), 0, 1)

    def add_shedding(self) -> None:
        self.network.add("Generator", self.names + " shedding", bus=self.names, p_nom=500, marginal_cost=2000)
