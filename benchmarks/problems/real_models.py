"""A natural model for each real data set in the folder `GPLSIAM_DATA`."""

import os
from pathlib import Path

import pandas as pd

from gplsiam.datasets import load_bike_sharing

BIKE = (
    "hdemand ~ holiday + C(weekday) + C(yr) + s(yday, k=13) + s(hr, k=13)"
    " + si(hum, windspeed, by=yr, k=25)"
)
_EXPOSURES = (
    "a1.trans.b.carotene a5.Retinol a6.g.tocopherol a7.a.Tocopherol a10.PCB99 a13.PCB156 "
    "a19.PCB206 a20.3.3.4.4.5.pncb a21.1.2.3.4.7.8.hxcdf a22.2.3.4.6.7.8.hxcdf"
)
_LOGS = ", ".join(f"log({name})" for name in _EXPOSURES.split())
_LAGS = " + ".join(f"si({x}_l0, {x}_l1, {x}_l2, {x}_l3)" for x in ("tmpd", "pm10"))
_WEIGHTS = "WholeWeight, ShuckedWeight, VisceraWeight, ShellWeight"
_CAR = "displacement, horsepower, weight, acceleration"

MODELS = {
    "hour": (BIKE, "binomial"),
    "air": ("ozone ~ si(temperature, wind_speed, radiation)", "gaussian"),
    "airquality": ("Ozone ~ si(Temp, Wind, Solar.R)", "gamma"),
    "chicago_lags": (f"death ~ s(time, k=200) + {_LAGS}", "poisson"),
    "nhanes": (f"triglyceride ~ s(age) + C(sex) + C(race) + si({_LOGS})", "gamma"),
    "abalone": (f"Rings ~ Type + s(Diameter) + si({_WEIGHTS}, by=Type)", "poisson"),
    "auto_mpg": (f"mpg ~ C(origin) + s(year) + si({_CAR})", "gamma"),
}

_METALS = """arsenic barium cadmium calcium chromium copper iron lead magnesium manganese mercury
    selenium silver sodium zinc"""
_NUTRIENTS = """acar alcol atoc b12a bcar caff calc carb chl chol copp cryp fdfe fiber iron lyco lz
    magn mfat niac pfat phos pota prot sele sfat sodi sugar theo vara
    vb1 vb12 vb2 vb6 vc vd vk zinc"""
_PERSON = "riagendr + ridageyr + race3 + indfmpir + smoke_status + tot_act_cat"
ROUGH_MODELS = {
    "metals": (f"y ~ mage35 + si({', '.join(_METALS.split())})", "gaussian"),
    "nhanes_nutrients": (f"bmi_cat ~ {_PERSON} + si({', '.join(_NUTRIENTS.split())})", "binomial"),
}


def read(name: str) -> pd.DataFrame:
    """Read one data set."""
    if name == "hour":
        return load_bike_sharing()
    return pd.read_csv(Path(os.environ["GPLSIAM_DATA"]) / f"{name}.csv")
