"""Name a time zone, so that it can be saved and means the same on any machine."""

import zoneinfo
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from os.path import realpath

from ssanova._messages import SSANOVAError

# Clocks change at weekends, so one instant a week tells rules apart. Zone files end in 2037.
_WEEKS = range((2037 - 1970) * 52)
_FIRST_WEDNESDAY = datetime(1970, 1, 7, tzinfo=UTC)


def _offset(zone: tzinfo, week: int) -> timedelta | None:
    return (_FIRST_WEDNESDAY + timedelta(weeks=week)).astimezone(zone).utcoffset()


@cache
def _zone_with(offsets: tuple[timedelta | None, ...]) -> str | None:
    """Return the first zone of the IANA database that has these offsets, week by week."""
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}):
        zone = zoneinfo.ZoneInfo(name)
        if all(_offset(zone, week) == offsets[week] for week in reversed(_WEEKS)):
            return name
    return None


def zone_name(zone: tzinfo) -> str:
    """Return a name that pandas reads, for a zone from zoneinfo, pytz or dateutil.

    A zone that was read from a file such as /etc/localtime is recognised by its offsets.
    """
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    if type(zone).__name__ == "tzlocal":
        return "tzlocal()"
    file = str(getattr(zone, "_filename", ""))  # dateutil keeps no other name
    for name in (file, realpath(file)) if file else (str(zone),):
        with suppress(KeyError, ValueError, OSError):
            return zoneinfo.ZoneInfo(name.rpartition("zoneinfo/")[2]).key
    if found := _zone_with(tuple(_offset(zone, week) for week in _WEEKS)):
        return found
    if file:
        return f"dateutil/{file}"
    raise SSANOVAError(
        f"The time zone {zone!r} has no name. Convert the dates to one that has, as with "
        ".dt.tz_convert('Europe/Paris')."
    )
