"""Sends a message through Apprise. Its URLs are secrets, and never leave this module."""

import logging
import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from jointlife.pipelines import config
from jointlife.warehouse.config.parsing import as_written, checked
from jointlife.warehouse.config.settings import Notify
from jointlife.warehouse.errors import InputError

NEEDS_EXTRA = "[notify] needs the notify extra; install jointlife[notify]"


def _options(root: Path) -> Notify | None:
    """A fault elsewhere in the configuration is just what an alert must tell of."""
    with suppress(InputError):
        if isinstance(table := as_written(config.read(root)).get("notify"), dict):
            return checked(Notify, table, "notify")
    return settings.notify if (settings := config.standing(root)) else None


def why_unsendable(options: Notify) -> str | None:
    """Without sending anything."""
    if not find_spec("apprise"):
        return NEEDS_EXTRA
    import apprise

    # Apprise logs a URL that it cannot read or reach.
    logging.getLogger("apprise").disabled = True
    if not (urls := os.environ.get(options.url_variable, "").strip()):
        return f"{options.url_variable} is not set; put an Apprise URL in that variable"
    if not apprise.Apprise().add(urls):
        return f"Apprise cannot read a URL in {options.url_variable}; correct it"
    return None


def _why_not_sent(options: Notify, outcome: str, title: str, body: str) -> str | None:
    unsendable = why_unsendable(options)
    if unsendable == NEEDS_EXTRA:
        return unsendable
    import apprise

    kinds = {"held": apprise.NotifyType.WARNING, "published": apprise.NotifyType.SUCCESS}
    # The URLs that can be read still get it.
    services = apprise.Apprise(os.environ.get(options.url_variable))
    kind = kinds.get(outcome, apprise.NotifyType.FAILURE)
    is_sent = services.notify(body, title, kind, body_format=apprise.NotifyFormat.TEXT)
    return unsendable or (
        None if is_sent else f"a service in {options.url_variable} did not take it"
    )


def send(root: Path, outcome: str, title: str, body: str) -> None:
    """If the project asks to hear of this outcome. Nothing that goes wrong here changes a run."""
    try:
        options = _options(root)
        is_wanted = options is not None and outcome in options.on
        problem = _why_not_sent(options, outcome, title, body) if options and is_wanted else None
    # Each service raises types of its own, whose words may hold the URL.
    except Exception as error:
        problem = f"Apprise raised {type(error).__name__}"
    if problem:
        print(f"warning: an alert was not sent: {problem}", file=sys.stderr, flush=True)
