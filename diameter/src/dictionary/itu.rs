//! Rw's own AVPs (7.3.1), and what it takes from Q.3301.1.

avps! {
    vendor = crate::vendor::ITU_T, ignored = false;

    QOS_DOWNGRADABLE 1001 "QoS-Downgradable" Enumerated _ [0 "NORMAL", 1 "MAY_DOWNGRADE"];
    DYNAMIC_FIREWALL_WORKING_MODE 1002 "Dynamic-Firewall-Working-Mode" Enumerated _ [
        0 "STATIC_PACKET_FILTERING", 1 "DYNAMIC_PACKET_FILTERING", 2 "STATEFUL_INSPECTION",
        3 "DEEP_PACKET_INSPECTION"
    ];
    PI_REQUEST_TYPE 1010 "PI-Request-Type" Enumerated M [
        1 "INITIAL_REQUEST", 2 "UPDATE_REQUEST", 3 "TERMINATION_REQUEST"
    ];
    PI_REQUEST_NUMBER 1011 "PI-Request-Number" Unsigned32 M;
    TRAFFIC_DESCRIPTOR_UL 1012 "Traffic-Descriptor-UL" Grouped _;
    TRAFFIC_DESCRIPTOR_DL 1013 "Traffic-Descriptor-DL" Grouped _;
    MAXIMUM_BURST_SIZE 1014 "Maximum-Burst-Size" Unsigned32 _;
    COMMITTED_DATA_RATE 1015 "Committed-Data-Rate" Unsigned32 _;
    COMMITTED_BURST_SIZE 1016 "Committed-Burst-Size" Unsigned32 _;
    EXCESS_BURST_SIZE 1017 "Excess-Burst-Size" Unsigned32 _;
    REMOVAL_CAUSE 1018 "Removal-Cause" Enumerated M [
        0 "SESSION_RELEASED", 1 "INSUFFICIENT_SERVER_RESOURCES",
        2 "INSUFFICIENT_BEARER_RESOURCES"
    ];
    TRAFFIC_INFORMATION 1019 "Traffic-Information" Grouped M;
    MULTICAST_ACL 1020 "Multicast-ACL" Grouped _;
}
