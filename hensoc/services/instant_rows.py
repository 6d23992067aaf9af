"""The readings of an Instant message as rows, quickly.

Making a Python object of every reading and its time costs as much as the control law. But protobuf merges the
occurrences of a message that is not repeated, so the same bytes, read by a schema with `readings` singular and its
fields repeated, arrive as columns. They are used only when no reading has a gap or anything to remark on.
"""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from hensoc.soc.law.readings import Row
from hensoc.v1 import control_pb2 as pb

_SCHEMA = """
name: "columns.proto" syntax: "proto3"
message_type { name: "Instant" field { name: "readings" number: 1 type_name: "Readings" } }
message_type {
  name: "Readings"
  field { name: "tags" number: 1 label: LABEL_REPEATED type: TYPE_STRING }
  field { name: "values" number: 2 label: LABEL_REPEATED type: TYPE_DOUBLE }
  field { name: "qualities" number: 3 label: LABEL_REPEATED type: TYPE_INT32 }
  field { name: "source_times" number: 4 type_name: "Times" }
}
message_type { name: "Times" field { name: "seconds" number: 1 label: LABEL_REPEATED type: TYPE_INT64 } }
"""


def _columns_type() -> Any:
    pool = descriptor_pool.DescriptorPool()
    pool.Add(text_format.Parse(_SCHEMA, descriptor_pb2.FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Instant"))


_Columns = _columns_type()


def instant_rows(instant: pb.Instant, now: float, stale_after: float) -> Iterable[Row]:
    # Written afresh, each reading holds each field at most once, so columns of full length are in step.
    instant.DiscardUnknownFields()
    columns, count = _Columns.FromString(instant.SerializeToString()).readings, len(instant.readings)
    tags, values = columns.tags[:], columns.values[:]
    if len(tags) == len(values) == count and set(columns.qualities[:]) <= {pb.QUALITY_GOOD}:
        seconds = columns.source_times.seconds[:]
        fresh = len(seconds) == count > 0 and now - stale_after < min(seconds) and max(seconds) + 1 < now + stale_after
        if fresh or not columns.HasField("source_times"):
            return zip(tags, values, repeat(0), repeat(None))
    return [
        (
            x.tag,
            x.value if x.HasField("value") else None,
            x.quality,
            x.source_time.seconds + 1e-9 * x.source_time.nanos if x.HasField("source_time") else None,
        )
        for x in instant.readings
    ]
