"""A product that asks for conditional values, with their fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.conditional import Fits
from mcframe.contracts.dry_run import checked_cashflows, failure
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product
from mcframe.contracts.wrapper import Wrapper
from mcframe.errors import SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.overrides import overridden


@attrs.frozen(eq=False)
class Learnt(Wrapper):
    fits: Fits
    fit_paths: int

    @classmethod
    def of(cls, product: Product, reads: Observations, pilot: Pilot) -> Learnt:
        path = pilot(product, None)
        learnt = cls(product, Fits(tuple(x for x in reads.assets if x != SHORT_RATE)), path.size)
        try:
            with np.errstate(all="ignore"):
                list(checked_cashflows(learnt, path))
                if overridden(product._own_class(), "conditional_cashflows"):
                    list(learnt.conditional_cashflows(path))
        except Exception as error:
            raise SimulationError(failure(product, error)) from error
        learnt.fits.is_open = False
        return learnt

    def diagnostics(self) -> Mapping[str, Any]:
        return {"fit_paths": self.fit_paths, **self.product.diagnostics()}

    def bias_of_dates(self) -> None:
        """Other dates would need other fits."""

    def cashflows(self, path: Path) -> Cashflows:
        return self.fits.run(self.product.cashflows, path)

    def conditional_cashflows(self, path: Path) -> Cashflows:
        return self.fits.run(self.product.conditional_cashflows, path, "conditional")

    def hedged_cashflows(self, path: Path) -> Cashflows:
        return self.fits.run(self.product.hedged_cashflows, path)
