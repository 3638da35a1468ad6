"""Names that must differ from one another."""

from __future__ import annotations

from collections.abc import Iterable


class Names:
    """Hands out each name once. A repeated `flow` becomes `flow_2`, then `flow_3`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._uses = dict.fromkeys(taken, 1)

    def claim(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}_{self._uses[wanted]}"
        self._uses[name] = 1
        return name
