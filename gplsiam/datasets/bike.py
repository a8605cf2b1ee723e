"""Load the UCI Bike Sharing data."""

import hashlib
import io
import os
import tempfile
import zipfile
from pathlib import Path

import pandas as pd

from gplsiam.errors import GPLSIAMError

_URL = "https://archive.ics.uci.edu/static/public/275/bike+sharing+dataset.zip"
_SHA256 = "e03de4ee4ef4dc376ac6e04bf829673c6269e8eba5c60fa121640fa2f829504f"
_NAME = "hour.csv"


def load_bike_sharing() -> pd.DataFrame:
    """Return the hourly rentals of Capital Bikeshare in 2011 and 2012.

    `hour.csv` is read from the folder named by the environment variable `GPLSIAM_DATA` if it is
    there. Otherwise it is downloaded from UCI once, checked against its hash, and cached.

    Returns
    -------
    DataFrame
        17,379 rows: the file's columns, `hdemand` (1 if `cnt` > 150, else 0) and `yday`, the day
        of the year.

    Notes
    -----
    The data is by Fanaee-T and Gama (2014), doi:10.24432/C5W894, under CC BY 4.0.

    Examples
    --------
    >>> from gplsiam.datasets import load_bike_sharing
    >>> load_bike_sharing().shape
    (17379, 19)
    """
    folder = os.environ.get("GPLSIAM_DATA")
    local = Path(folder).expanduser() / _NAME if folder else None
    path = local if local and local.is_file() else _cached()
    try:
        data = pd.read_csv(path)
        days = pd.to_datetime(data["dteday"], format="%Y-%m-%d").dt.day_of_year
        return data.assign(hdemand=(data["cnt"] > 150).astype("int64"), yday=days.astype("int64"))
    except (KeyError, ValueError, TypeError) as error:
        raise GPLSIAMError(
            f"{path} is not the {_NAME} that UCI serves ({type(error).__name__}: "
            f"{str(error)[:80]}). Replace it with the one in {_URL}."
        ) from None


def _cached() -> Path:
    import pooch

    path = Path(pooch.os_cache("gplsiam")) / _NAME
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == _SHA256:
        return path
    way_out = (
        f"Take {_NAME} from that archive and put it in {path.parent}, or in a folder named by the "
        "environment variable GPLSIAM_DATA."
    )
    try:
        archive = io.BytesIO()
        pooch.HTTPDownloader(timeout=30)(_URL, archive, None)
        content = zipfile.ZipFile(archive).read(_NAME)
    except (OSError, zipfile.BadZipFile, KeyError) as error:
        raise GPLSIAMError(f"Cannot download {_URL} ({type(error).__name__}). {way_out}") from None
    # The hash is that of the CSV, since UCI may repack the archive.
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise GPLSIAMError(f"The {_NAME} from {_URL} does not have the expected hash. {way_out}")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(content)
    os.replace(draft.name, path)
    return path
