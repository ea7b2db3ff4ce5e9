//! Gq (TS 29.209), and what we use of Gx (TS 29.212) and the RADIUS attributes of TS 29.061.

avps! {
    vendor = crate::vendor::TGPP, ignored = false;

    TGPP_GPRS_NEGOTIATED_QOS_PROFILE 5 "3GPP-GPRS-Negotiated-QoS-Profile" Utf8String M;
    TGPP_SGSN_ADDRESS 6 "3GPP-SGSN-Address" OctetString M;
    TGPP_SGSN_IPV6_ADDRESS 15 "3GPP-SGSN-IPv6-Address" OctetString M;
    TGPP_SGSN_MCC_MNC 18 "3GPP-SGSN-MCC-MNC" Utf8String M;
    TGPP_RAT_TYPE 21 "3GPP-RAT-Type" OctetString M;
    ABORT_CAUSE 500 "Abort-Cause" Enumerated M [
        0 "BEARER_RELEASED", 1 "INSUFFICIENT_SERVER_RESOURCES", 2 "INSUFFICIENT_BEARER_RESOURCES"
    ];
    ACCESS_NETWORK_CHARGING_ADDRESS 501 "Access-Network-Charging-Address" Address M;
    ACCESS_NETWORK_CHARGING_IDENTIFIER 502 "Access-Network-Charging-Identifier" Grouped M;
    ACCESS_NETWORK_CHARGING_IDENTIFIER_VALUE 503 "Access-Network-Charging-Identifier-Value" OctetString M;
    AF_APPLICATION_IDENTIFIER 504 "AF-Application-Identifier" OctetString M;
    AF_CHARGING_IDENTIFIER 505 "AF-Charging-Identifier" OctetString M;
    AUTHORIZATION_TOKEN 506 "Authorization-Token" OctetString M;
    FLOW_DESCRIPTION 507 "Flow-Description" IpFilterRule M;
    FLOW_GROUPING 508 "Flow-Grouping" Grouped M;
    FLOW_NUMBER 509 "Flow-Number" Unsigned32 M;
    FLOWS 510 "Flows" Grouped M;
    FLOW_STATUS 511 "Flow-Status" Enumerated M [
        0 "ENABLED-UPLINK", 1 "ENABLED-DOWNLINK", 2 "ENABLED", 3 "DISABLED", 4 "REMOVED"
    ];
    FLOW_USAGE 512 "Flow-Usage" Enumerated M [0 "NO_INFORMATION", 1 "RTCP"];
    SPECIFIC_ACTION 513 "Specific-Action" Enumerated M [
        0 "SERVICE_INFORMATION_REQUEST", 1 "CHARGING_CORRELATION_EXCHANGE",
        2 "INDICATION_OF_LOSS_OF_BEARER", 3 "INDICATION_OF_RECOVERY_OF_BEARER",
        4 "INDICATION_OF_RELEASE_OF_BEARER", 5 "INDICATION_OF_ESTABLISHMENT_OF_BEARER"
    ];
    MAX_REQUESTED_BANDWIDTH_DL 515 "Max-Requested-Bandwidth-DL" Unsigned32 M;
    MAX_REQUESTED_BANDWIDTH_UL 516 "Max-Requested-Bandwidth-UL" Unsigned32 M;
    MEDIA_COMPONENT_DESCRIPTION 517 "Media-Component-Description" Grouped M;
    MEDIA_COMPONENT_NUMBER 518 "Media-Component-Number" Unsigned32 M;
    MEDIA_SUB_COMPONENT 519 "Media-Sub-Component" Grouped M;
    MEDIA_TYPE 520 "Media-Type" Enumerated M [
        0 "AUDIO", 1 "VIDEO", 2 "DATA", 3 "APPLICATION", 4 "CONTROL", 5 "TEXT", 6 "MESSAGE",
        0xffff_ffff "OTHER"
    ];
    RR_BANDWIDTH 521 "RR-Bandwidth" Unsigned32 M;
    RS_BANDWIDTH 522 "RS-Bandwidth" Unsigned32 M;
    SIP_FORKING_INDICATION 523 "SIP-Forking-Indication" Enumerated M [
        0 "SINGLE_DIALOGUE", 1 "SEVERAL_DIALOGUES"
    ];
    EXTENDED_MAX_REQUESTED_BW_DL 554 "Extended-Max-Requested-BW-DL" Unsigned32 _;
    EXTENDED_MAX_REQUESTED_BW_UL 555 "Extended-Max-Requested-BW-UL" Unsigned32 _;
    SUPPORTED_FEATURES 628 "Supported-Features" Grouped _;
    FEATURE_LIST_ID 629 "Feature-List-ID" Unsigned32 _;
    FEATURE_LIST 630 "Feature-List" Unsigned32 _;
    BEARER_USAGE 1000 "Bearer-Usage" Enumerated M [0 "GENERAL", 1 "IMS_SIGNALLING"];
    CHARGING_RULE_INSTALL 1001 "Charging-Rule-Install" Grouped M;
    CHARGING_RULE_REMOVE 1002 "Charging-Rule-Remove" Grouped M;
    CHARGING_RULE_DEFINITION 1003 "Charging-Rule-Definition" Grouped M;
    CHARGING_RULE_BASE_NAME 1004 "Charging-Rule-Base-Name" Utf8String M;
    CHARGING_RULE_NAME 1005 "Charging-Rule-Name" OctetString M;
    EVENT_TRIGGER 1006 "Event-Trigger" Enumerated M [
        0 "SGSN_CHANGE", 1 "QOS_CHANGE", 2 "RAT_CHANGE", 3 "TFT_CHANGE", 4 "PLMN_CHANGE",
        5 "LOSS_OF_BEARER", 6 "RECOVERY_OF_BEARER", 7 "TRANSPORT_CHANGE",
        8 "QOS_CHANGE_EXCEEDING_AUTHORIZATION", 9 "NO_EVENT_TRIGGER", 10 "SYNCHRONIZATION_FLAG"
    ];
    METERING_METHOD 1007 "Metering-Method" Enumerated M [
        0 "DURATION", 1 "VOLUME", 2 "DURATION_VOLUME"
    ];
    ONLINE 1009 "Online" Enumerated M [0 "DISABLE_ONLINE", 1 "ENABLE_ONLINE"];
    PRECEDENCE 1010 "Precedence" Unsigned32 M;
    REPORTING_LEVEL 1011 "Reporting-Level" Enumerated M [
        0 "SERVICE_IDENTIFIER_LEVEL", 1 "RATING_GROUP_LEVEL"
    ];
    TFT_FILTER 1012 "TFT-Filter" IpFilterRule M;
    TFT_PACKET_FILTER_INFORMATION 1013 "TFT-Packet-Filter-Information" Grouped M;
    TOS_TRAFFIC_CLASS 1014 "ToS-Traffic-Class" OctetString M;
    QOS_INFORMATION 1016 "QoS-Information" Grouped M;
    CHARGING_RULE_REPORT 1018 "Charging-Rule-Report" Grouped M;
    PCC_RULE_STATUS 1019 "PCC-Rule-Status" Enumerated M [
        0 "ACTIVE", 1 "INACTIVE", 2 "TEMPORARY_INACTIVE"
    ];
    BEARER_IDENTIFIER 1020 "Bearer-Identifier" OctetString M;
    BEARER_OPERATION 1021 "Bearer-Operation" Enumerated M [
        0 "TERMINATION", 1 "ESTABLISHMENT", 2 "MODIFICATION"
    ];
    ACCESS_NETWORK_CHARGING_IDENTIFIER_GX 1022 "Access-Network-Charging-Identifier-Gx" Grouped M;
    BEARER_CONTROL_MODE 1023 "Bearer-Control-Mode" Enumerated M [
        0 "UE_ONLY", 1 "NW_ONLY", 2 "UE_NW"
    ];
    NETWORK_REQUEST_SUPPORT 1024 "Network-Request-Support" Enumerated M [
        0 "NETWORK_REQUEST_NOT_SUPPORTED", 1 "NETWORK_REQUEST_SUPPORTED"
    ];
    GUARANTEED_BITRATE_DL 1025 "Guaranteed-Bitrate-DL" Unsigned32 M;
    GUARANTEED_BITRATE_UL 1026 "Guaranteed-Bitrate-UL" Unsigned32 M;
    IP_CAN_TYPE 1027 "IP-CAN-Type" Enumerated M [
        0 "3GPP-GPRS", 1 "DOCSIS", 2 "xDSL", 3 "WiMAX", 4 "3GPP2", 5 "3GPP-EPS", 6 "Non-3GPP-EPS"
    ];
    QOS_CLASS_IDENTIFIER 1028 "QoS-Class-Identifier" Enumerated M [
        1 "TRAFFIC_CLASS_A", 2 "TRAFFIC_CLASS_B", 3 "TRAFFIC_CLASS_C", 4 "TRAFFIC_CLASS_D",
        5 "TRAFFIC_CLASS_E", 6 "TRAFFIC_CLASS_F", 7 "TRAFFIC_CLASS_G", 8 "TRAFFIC_CLASS_H",
        9 "TRAFFIC_CLASS_I"
    ];
    RULE_FAILURE_CODE 1031 "Rule-Failure-Code" Enumerated M [
        1 "UNKNOWN_RULE_NAME", 2 "RATING_GROUP_ERROR", 3 "SERVICE_IDENTIFIER_ERROR",
        4 "GW/PE-PE_MALFUNCTION", 5 "RESOURCES_LIMITATION", 6 "MAX_NR_BEARERS_REACHED",
        7 "UNKNOWN_BEARER_ID", 8 "MISSING_BEARER_ID", 9 "MISSING_FLOW_INFORMATION",
        10 "RESOURCE_ALLOCATION_FAILURE", 11 "UNSUCCESSFUL_QOS_VALIDATION",
        12 "INCORRECT_FLOW_INFORMATION"
    ];
    RAT_TYPE 1032 "RAT-Type" Enumerated _ [
        0 "WLAN", 1 "VIRTUAL", 1000 "UTRAN", 1001 "GERAN", 1002 "GAN", 1003 "HSPA_EVOLUTION",
        1004 "EUTRAN"
    ];
    ALLOCATION_RETENTION_PRIORITY 1034 "Allocation-Retention-Priority" Grouped _;
    APN_AGGREGATE_MAX_BITRATE_DL 1040 "APN-Aggregate-Max-Bitrate-DL" Unsigned32 _;
    APN_AGGREGATE_MAX_BITRATE_UL 1041 "APN-Aggregate-Max-Bitrate-UL" Unsigned32 _;
    REVALIDATION_TIME 1042 "Revalidation-Time" Time M;
    RULE_ACTIVATION_TIME 1043 "Rule-Activation-Time" Time M;
    RULE_DEACTIVATION_TIME 1044 "Rule-Deactivation-Time" Time M;
    SESSION_RELEASE_CAUSE 1045 "Session-Release-Cause" Enumerated M [
        0 "UNSPECIFIED_REASON", 1 "UE_SUBSCRIPTION_REASON", 2 "INSUFFICIENT_SERVER_RESOURCES"
    ];
    PRIORITY_LEVEL 1046 "Priority-Level" Unsigned32 _;
    PRE_EMPTION_CAPABILITY 1047 "Pre-emption-Capability" Enumerated _ [0 "ENABLED", 1 "DISABLED"];
    PRE_EMPTION_VULNERABILITY 1048 "Pre-emption-Vulnerability" Enumerated _ [
        0 "ENABLED", 1 "DISABLED"
    ];
    DEFAULT_EPS_BEARER_QOS 1049 "Default-EPS-Bearer-QoS" Grouped _;
    SECURITY_PARAMETER_INDEX 1056 "Security-Parameter-Index" OctetString _;
    FLOW_LABEL 1057 "Flow-Label" OctetString _;
    FLOW_INFORMATION 1058 "Flow-Information" Grouped _;
    PACKET_FILTER_IDENTIFIER 1060 "Packet-Filter-Identifier" OctetString _;
    MONITORING_KEY 1066 "Monitoring-Key" OctetString _;
    USAGE_MONITORING_INFORMATION 1067 "Usage-Monitoring-Information" Grouped _;
    USAGE_MONITORING_LEVEL 1068 "Usage-Monitoring-Level" Enumerated _ [
        0 "SESSION_LEVEL", 1 "PCC_RULE_LEVEL"
    ];
    USAGE_MONITORING_REPORT 1069 "Usage-Monitoring-Report" Enumerated _ [
        0 "USAGE_MONITORING_REPORT_REQUIRED"
    ];
    USAGE_MONITORING_SUPPORT 1070 "Usage-Monitoring-Support" Enumerated _ [
        0 "USAGE_MONITORING_DISABLED"
    ];
    FLOW_DIRECTION 1080 "Flow-Direction" Enumerated _ [
        0 "UNSPECIFIED", 1 "DOWNLINK", 2 "UPLINK", 3 "BIDIRECTIONAL"
    ];
    EXTENDED_APN_AMBR_DL 2848 "Extended-APN-AMBR-DL" Unsigned32 _;
    EXTENDED_APN_AMBR_UL 2849 "Extended-APN-AMBR-UL" Unsigned32 _;
    EXTENDED_GBR_DL 2850 "Extended-GBR-DL" Unsigned32 _;
    EXTENDED_GBR_UL 2851 "Extended-GBR-UL" Unsigned32 _;
}
