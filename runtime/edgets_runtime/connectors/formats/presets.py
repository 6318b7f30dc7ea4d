"""The formats that `format` names. Each is the mapping that a user could have written."""

from typing import NamedTuple

from edgets_runtime.site.schema import Format, Paths


class Preset(NamedTuple):
    """A named format. `stream` is the template that applies unless the source sets its own."""

    stream: str
    paths: Paths


_TELEGRAF = Preset(
    "{name}", Paths(records="metrics || @", values="fields", origin="{topic} {name} {not_null(tags, name)}")
)

PRESETS: dict[Format, Preset] = {
    "row": Preset("{topic[-1]}", Paths(values="values || @", errors="errors")),
    "tag": Preset("{topic[-2]}", Paths(tag="topic[-1]", value="@")),
    "telegraf": _TELEGRAF,
    "influx": _TELEGRAF,  # line protocol is parsed into Telegraf's JSON form
    "kepware": Preset(
        "{topic[-1]}",
        Paths(records="values", tag="id", value="v", time="not_null(t, timestamp)", quality="q"),
    ),
    "neuron": Preset(
        "{not_null(node, node_name)}",
        Paths(
            ignore="states",  # a heartbeat
            records="not_null(tags, @)",
            tag="name",
            value="value",
            values="values",
            errors="errors",
            time="timestamp",
            quality="error",
            good=(0,),
        ),
    ),
    "thingsboard": Preset(
        "{key}", Paths(records=("entries(@)", "value"), values="values || @", origin="{key}")
    ),
    "chirpstack": Preset(
        "{not_null(deviceInfo.deviceName, deviceName)}",
        Paths(
            ignore="deviceInfo && !object && !data",  # a join, a status, or an uplink with no payload
            values="object",
            time="not_null(time, publishedAt, rxInfo[0].time)",
            origin="{not_null(deviceInfo.devEui, devEUI)}",
        ),
    ),
    "things_stack": Preset(
        "{end_device_ids.device_id}",
        Paths(
            ignore="end_device_ids && !(uplink_message.decoded_payload || uplink_message.frm_payload)",
            values="uplink_message.decoded_payload",
            time="not_null(uplink_message.received_at, received_at)",
        ),
    ),
    "siemens": Preset(
        "{topic[-2]}",  # the connection, within which ids are unique
        Paths(
            ignore="connections",  # metadata, or the connector's status
            records=("not_null(records, @)", "vals"),
            tag="id",
            value="val",
            time="ts",
            quality="qc",
            good=(2, 3),
        ),
    ),
    "opcua_pubsub": Preset(
        "{topic[-1]}",
        Paths(
            ignore="MessageType && !contains(['ua-data', 'ua-keyframe', 'ua-deltaframe'], MessageType)",
            records=("not_null(Messages, @)", "ua_fields(@)"),
            tag="key",
            value="reading",
            quality="status",
            good="opcua",
            origin="{topic} writer {DataSetWriterId}",
        ),
    ),
}
