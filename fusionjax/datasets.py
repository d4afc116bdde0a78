"""The data set that ships with the library."""

from importlib import resources

import pandas as pd


def load_cars() -> pd.DataFrame:
    """Fuel economy of the 1,108 cars and trucks of US model year 2021.

    The columns are `make`, `vehicle_class`, `drive`, `cylinders`, `displacement` (litres),
    `guzzler` ("Y" if the gas guzzler tax applies) and `highway_mpg`. The data is the US
    Environmental Protection Agency's, as prepared by OpenIntro.
    """
    with (resources.files("fusionjax") / "data" / "epa2021.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
