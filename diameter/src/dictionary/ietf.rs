//! The base protocol (RFC 6733), and what Rw takes from NASREQ and credit control.

avps! {
    vendor = crate::vendor::IETF, ignored = false;

    USER_NAME 1 "User-Name" Utf8String M;
    FRAMED_IP_ADDRESS 8 "Framed-IP-Address" OctetString M;
    FRAMED_IP_NETMASK 9 "Framed-IP-Netmask" OctetString M;
    FRAMED_ROUTE 22 "Framed-Route" Utf8String M;
    CLASS 25 "Class" OctetString M;
    SESSION_TIMEOUT 27 "Session-Timeout" Unsigned32 M;
    CALLED_STATION_ID 30 "Called-Station-Id" Utf8String M;
    PROXY_STATE 33 "Proxy-State" OctetString M;
    FRAMED_IPV6_PREFIX 97 "Framed-IPv6-Prefix" OctetString M;
    FRAMED_IPV6_ROUTE 99 "Framed-IPv6-Route" Utf8String M;
    HOST_IP_ADDRESS 257 "Host-IP-Address" Address M;
    AUTH_APPLICATION_ID 258 "Auth-Application-Id" Unsigned32 M;
    ACCT_APPLICATION_ID 259 "Acct-Application-Id" Unsigned32 M;
    VENDOR_SPECIFIC_APPLICATION_ID 260 "Vendor-Specific-Application-Id" Grouped M;
    REDIRECT_HOST_USAGE 261 "Redirect-Host-Usage" Enumerated M [
        0 "DONT_CACHE", 1 "ALL_SESSION", 2 "ALL_REALM", 3 "REALM_AND_APPLICATION",
        4 "ALL_APPLICATION", 5 "ALL_HOST", 6 "ALL_USER"
    ];
    REDIRECT_MAX_CACHE_TIME 262 "Redirect-Max-Cache-Time" Unsigned32 M;
    SESSION_ID 263 "Session-Id" Utf8String M;
    ORIGIN_HOST 264 "Origin-Host" Identity M;
    SUPPORTED_VENDOR_ID 265 "Supported-Vendor-Id" Unsigned32 M;
    VENDOR_ID 266 "Vendor-Id" Unsigned32 M;
    FIRMWARE_REVISION 267 "Firmware-Revision" Unsigned32 _;
    RESULT_CODE 268 "Result-Code" Unsigned32 M;
    PRODUCT_NAME 269 "Product-Name" Utf8String _;
    DISCONNECT_CAUSE 273 "Disconnect-Cause" Enumerated M [
        0 "REBOOTING", 1 "BUSY", 2 "DO_NOT_WANT_TO_TALK_TO_YOU"
    ];
    AUTH_REQUEST_TYPE 274 "Auth-Request-Type" Enumerated M [
        1 "AUTHENTICATE_ONLY", 2 "AUTHORIZE_ONLY", 3 "AUTHORIZE_AUTHENTICATE"
    ];
    AUTH_GRACE_PERIOD 276 "Auth-Grace-Period" Unsigned32 M;
    AUTH_SESSION_STATE 277 "Auth-Session-State" Enumerated M [
        0 "STATE_MAINTAINED", 1 "NO_STATE_MAINTAINED"
    ];
    ORIGIN_STATE_ID 278 "Origin-State-Id" Unsigned32 M;
    FAILED_AVP 279 "Failed-AVP" Grouped M;
    PROXY_HOST 280 "Proxy-Host" Identity M;
    ERROR_MESSAGE 281 "Error-Message" Utf8String _;
    ROUTE_RECORD 282 "Route-Record" Identity M;
    DESTINATION_REALM 283 "Destination-Realm" Identity M;
    PROXY_INFO 284 "Proxy-Info" Grouped M;
    RE_AUTH_REQUEST_TYPE 285 "Re-Auth-Request-Type" Enumerated M [
        0 "AUTHORIZE_ONLY", 1 "AUTHORIZE_AUTHENTICATE"
    ];
    AUTHORIZATION_LIFETIME 291 "Authorization-Lifetime" Unsigned32 M;
    REDIRECT_HOST 292 "Redirect-Host" Uri M;
    DESTINATION_HOST 293 "Destination-Host" Identity M;
    ERROR_REPORTING_HOST 294 "Error-Reporting-Host" Identity _;
    TERMINATION_CAUSE 295 "Termination-Cause" Enumerated M [
        1 "LOGOUT", 2 "SERVICE_NOT_PROVIDED", 3 "BAD_ANSWER", 4 "ADMINISTRATIVE", 5 "LINK_BROKEN",
        6 "AUTH_EXPIRED", 7 "USER_MOVED", 8 "SESSION_TIMEOUT"
    ];
    ORIGIN_REALM 296 "Origin-Realm" Identity M;
    EXPERIMENTAL_RESULT 297 "Experimental-Result" Grouped M;
    EXPERIMENTAL_RESULT_CODE 298 "Experimental-Result-Code" Unsigned32 M;
    INBAND_SECURITY_ID 299 "Inband-Security-Id" Unsigned32 M;
    CC_INPUT_OCTETS 412 "CC-Input-Octets" Unsigned64 M;
    CC_OUTPUT_OCTETS 414 "CC-Output-Octets" Unsigned64 M;
    CC_REQUEST_NUMBER 415 "CC-Request-Number" Unsigned32 M;
    CC_REQUEST_TYPE 416 "CC-Request-Type" Enumerated M [
        1 "INITIAL_REQUEST", 2 "UPDATE_REQUEST", 3 "TERMINATION_REQUEST", 4 "EVENT_REQUEST"
    ];
    CC_TOTAL_OCTETS 421 "CC-Total-Octets" Unsigned64 M;
    GRANTED_SERVICE_UNIT 431 "Granted-Service-Unit" Grouped M;
    RATING_GROUP 432 "Rating-Group" Unsigned32 M;
    SERVICE_IDENTIFIER 439 "Service-Identifier" Unsigned32 M;
    SUBSCRIPTION_ID 443 "Subscription-Id" Grouped M;
    SUBSCRIPTION_ID_DATA 444 "Subscription-Id-Data" Utf8String M;
    USED_SERVICE_UNIT 446 "Used-Service-Unit" Grouped M;
    SUBSCRIPTION_ID_TYPE 450 "Subscription-Id-Type" Enumerated M [
        0 "END_USER_E164", 1 "END_USER_IMSI", 2 "END_USER_SIP_URI", 3 "END_USER_NAI",
        4 "END_USER_PRIVATE"
    ];
    USER_EQUIPMENT_INFO 458 "User-Equipment-Info" Grouped _;
    USER_EQUIPMENT_INFO_TYPE 459 "User-Equipment-Info-Type" Enumerated _ [
        0 "IMEISV", 1 "MAC", 2 "EUI64", 3 "MODIFIED_EUI64"
    ];
    USER_EQUIPMENT_INFO_VALUE 460 "User-Equipment-Info-Value" OctetString _;
}
