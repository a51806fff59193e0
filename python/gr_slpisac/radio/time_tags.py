"""Reaching a USRP source from its tags, to ask it for a new `rx_time`.

gr-uhd's source can leave a packet queued when it stops. At the next start that packet comes first and takes the
only `rx_time`, and nothing marks the jump after it. So whoever times samples by that tag must ask for another.
"""

import weakref
from typing import Any

from gr_slpisac.blocks.core.runtime import pmt

TAG_COMMAND = pmt.intern("tag")
# A block cannot see what feeds it, but a tag names its source.
_sources: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


def tag_source_id(source: Any) -> str:
    """The `srcid` of a USRP source's tags."""
    return f"{source.name()}{source.unique_id()}"


def note_source(source: Any) -> None:
    """Let `noted_source` find this source."""
    _sources[tag_source_id(source)] = source


def noted_source(source_id: str) -> Any:
    """The source whose tags have this `srcid`, or None if it was not brought up here."""
    return _sources.get(source_id)


def ask_for_time(source_id: str) -> None:
    """Have the source whose tags have this `srcid` tag its next packet, if it was brought up here."""
    source = noted_source(source_id)
    if source is not None:
        command = pmt.dict_add(pmt.make_dict(), TAG_COMMAND, pmt.PMT_T)
        source.to_basic_block()._post(pmt.intern("command"), command)
