//! The rest of Gq' and e4.

avps! {
    vendor = crate::vendor::ETSI, ignored = true;

    GLOBALLY_UNIQUE_ADDRESS 300 "Globally-Unique-Address" Grouped M;
    INITIAL_GATE_SETTING 303 "Initial-Gate-Setting" Grouped _;
    QOS_PROFILE 304 "QoS-Profile" Grouped _;
    IP_CONNECTIVITY_STATUS 305 "IP-Connectivity-Status" Enumerated _;
    ACCESS_NETWORK_TYPE 306 "Access-Network-Type" Grouped _;
    AGGREGATION_NETWORK_TYPE 307 "Aggregation-Network-Type" Enumerated _;
    MAXIMUM_ALLOWED_BANDWIDTH_UL 308 "Maximum-Allowed-Bandwidth-UL" Unsigned32 _;
    MAXIMUM_ALLOWED_BANDWIDTH_DL 309 "Maximum-Allowed-Bandwidth-DL" Unsigned32 _;
    MAXIMUM_PRIORITY 310 "Maximum-Priority" Unsigned32 _;
    TRANSPORT_CLASS 311 "Transport-Class" Unsigned32 _;
    APPLICATION_CLASS_ID 312 "Application-Class-ID" Utf8String _;
    INITIAL_GATE_SETTING_ID 314 "Initial-Gate-Setting-ID" Unsigned32 _;
    QOS_PROFILE_ID 315 "QoS-Profile-ID" Unsigned32 _;
    SESSION_BUNDLE_ID 400 "Session-Bundle-Id" Unsigned32 M;
    RESERVATION_CLASS 456 "Reservation-Class" Unsigned32 _;
    SERVICE_CLASS 459 "Service-Class" Utf8String _;
    OVERBOOKING_INDICATOR 460 "Overbooking-Indicator" Enumerated _;
    AUTHORIZATION_PACKAGE_ID 461 "Authorization-Package-Id" Utf8String _;
    MEDIA_AUTHORIZATION_CONTEXT_ID 462 "Media-Authorization-Context-Id" Utf8String M;
}
