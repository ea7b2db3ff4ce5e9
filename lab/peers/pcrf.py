"""A Gx PCRF on python-diameter: `pcrf.py PORT`, on loopback.

Each session gets a voice rule of QCI 1 for UDP port 5004. The words `hold`, `resume` and `release`
on standard input send a RAR for the newest session. Each message that arrives is printed as a line
of JSON, as python-diameter decoded it.

A session with the APN `metered` gets its default bearer and a grant of 10 MB instead, and is
throttled once it reports that much. The PCRF keeps nothing through a restart.
"""

import json
import sys
from ipaddress import IPv4Address

from diameter.message import Avp, Message
from diameter.message import constants as c
from diameter.message.commands import CreditControlRequest, ReAuthRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

HOST = "pcrf.lab.example"
GATEWAY = "pe.lab.example"
REALM = "lab.example"
ENABLED, DISABLED = 2, 3
BIDIRECTIONAL = 3
USAGE_REPORT = 33
QUOTA = 10_000_000
FULL_RATE, THROTTLED_RATE = 1_000_000_000, 2_000_000

sessions: list[str] = []


def report(event: str, **fields: object) -> None:
    sys.stdout.write(json.dumps({"event": event, **fields}) + "\n")
    sys.stdout.flush()


def tgpp(code: int, value: object) -> Avp:
    return Avp.new(code, c.VENDOR_TGPP, value)


def voice(*members: Avp) -> Avp:
    name = tgpp(c.AVP_TGPP_CHARGING_RULE_NAME, b"voice")
    definition = tgpp(c.AVP_TGPP_CHARGING_RULE_DEFINITION, [name, *members])
    return tgpp(c.AVP_TGPP_CHARGING_RULE_INSTALL, [definition])


def first_decision() -> Avp:
    # TS 29.212 writes a filter for both directions as the downlink sees it.
    flow = [
        tgpp(c.AVP_TGPP_FLOW_DESCRIPTION, b"permit out 17 from any to assigned 5004"),
        tgpp(c.AVP_TGPP_FLOW_DIRECTION, BIDIRECTIONAL),
    ]
    qos = [
        tgpp(c.AVP_TGPP_QOS_CLASS_IDENTIFIER, 1),
        tgpp(c.AVP_TGPP_MAX_REQUESTED_BANDWIDTH_UL, 128_000),
        tgpp(c.AVP_TGPP_MAX_REQUESTED_BANDWIDTH_DL, 128_000),
    ]
    return voice(tgpp(c.AVP_TGPP_FLOW_INFORMATION, flow), tgpp(c.AVP_TGPP_QOS_INFORMATION, qos))


def limit(rate: int) -> Avp:
    return tgpp(c.AVP_TGPP_QOS_INFORMATION, [tgpp(c.AVP_TGPP_APN_AGGREGATE_MAX_BITRATE_DL, rate)])


def metered_decision() -> list[Avp]:
    monitoring = [
        tgpp(c.AVP_TGPP_MONITORING_KEY, b"month"),
        Avp.new(c.AVP_GRANTED_SERVICE_UNIT, value=[Avp.new(c.AVP_CC_TOTAL_OCTETS, value=QUOTA)]),
        tgpp(c.AVP_TGPP_USAGE_MONITORING_LEVEL, 0),
    ]
    return [
        tgpp(c.AVP_TGPP_EVENT_TRIGGER, USAGE_REPORT),
        tgpp(c.AVP_TGPP_DEFAULT_EPS_BEARER_QOS, [tgpp(c.AVP_TGPP_QOS_CLASS_IDENTIFIER, 9)]),
        limit(FULL_RATE),
        tgpp(c.AVP_TGPP_USAGE_MONITORING_INFORMATION, monitoring),
    ]


def used_octets(ccr: CreditControlRequest) -> int:
    totals = ccr.find_avps(
        (c.AVP_TGPP_USAGE_MONITORING_INFORMATION, c.VENDOR_TGPP),
        (c.AVP_USED_SERVICE_UNIT, 0),
        (c.AVP_CC_TOTAL_OCTETS, 0),
    )
    return sum(int(total.value) for total in totals)


def answer_ccr(gx: SimpleThreadingApplication, ccr: CreditControlRequest) -> Message:
    cca = gx.generate_answer(ccr, result_code=c.E_RESULT_CODE_DIAMETER_SUCCESS)
    cca.cc_request_type = ccr.cc_request_type
    cca.cc_request_number = ccr.cc_request_number
    apns = [avp.value for avp in ccr.find_avps((c.AVP_CALLED_STATION_ID, 0))]
    if ccr.cc_request_type == c.E_CC_REQUEST_TYPE_INITIAL_REQUEST:
        sessions.append(ccr.session_id)
        for avp in metered_decision() if apns == ["metered"] else [first_decision()]:
            cca.append_avp(avp)
    elif ccr.session_id not in sessions:
        cca.result_code = c.E_RESULT_CODE_DIAMETER_UNKNOWN_SESSION_ID
    elif used := used_octets(ccr):
        report("usage", octets=used)
        if used >= QUOTA:
            cca.append_avp(limit(THROTTLED_RATE))
    report(
        "request",
        type=ccr.cc_request_type,
        application=ccr.auth_application_id,
        subscriptions=[
            [each.subscription_id_type, each.subscription_id_data] for each in ccr.subscription_id
        ],
        addresses=[
            str(IPv4Address(avp.payload)) for avp in ccr.find_avps((c.AVP_FRAMED_IP_ADDRESS, 0))
        ],
        apns=apns,
    )
    return cca


def send_rar(gx: SimpleThreadingApplication, decision: Avp) -> None:
    rar = ReAuthRequest()
    rar.header.application_id = rar.auth_application_id = c.APP_3GPP_GX
    rar.session_id = sessions[-1]
    rar.origin_host = HOST.encode()
    rar.destination_host = GATEWAY.encode()
    rar.origin_realm = rar.destination_realm = REALM.encode()
    rar.re_auth_request_type = c.E_RE_AUTH_REQUEST_TYPE_AUTHORIZE_ONLY
    rar.append_avp(decision)
    report("answer", result=gx.send_request(rar).result_code)


def main() -> None:
    # The library checks a CCR against RFC 8506, whose Service-Context-Id is no part of Gx.
    CreditControlRequest.avp_def = tuple(
        avp for avp in CreditControlRequest.avp_def if avp.attr_name != "service_context_id"
    )
    node = Node(HOST, REALM, ip_addresses=["127.0.0.1"], tcp_port=int(sys.argv[1]))
    node.wakeup_interval = 1
    gx = SimpleThreadingApplication(
        c.APP_3GPP_GX, is_auth_application=True, request_handler=answer_ccr
    )
    node.add_application(gx, [node.add_peer(f"aaa://{GATEWAY}", REALM)])
    node.start()
    report("started")
    decisions = {
        "hold": voice(tgpp(c.AVP_TGPP_FLOW_STATUS, DISABLED)),
        "resume": voice(tgpp(c.AVP_TGPP_FLOW_STATUS, ENABLED)),
        "release": tgpp(c.AVP_TGPP_SESSION_RELEASE_CAUSE, 0),
    }
    try:
        for line in sys.stdin:
            send_rar(gx, decisions[line.strip()])
    finally:
        node.stop(force=True)


if __name__ == "__main__":
    main()
