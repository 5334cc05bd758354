"""The `lifetime:` section of a config."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from hhjax.config.values import Number, Reader


class LifetimeSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    # Past the upper limit, a scatter among repeats no longer shows that they have sampled enough.
    precision: Annotated[Any, Reader(Number(1e-6, 0.25))] = Field(
        0.1, description="Relative standard error wanted for the lifetime."
    )
