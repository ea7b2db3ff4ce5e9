//! What Rw takes from Gq' (TS 183 017) and e4 (ES 283 034).

avps! {
    vendor = crate::vendor::ETSI, ignored = false;

    ADDRESS_REALM 301 "Address-Realm" OctetString _;
    LOGICAL_ACCESS_ID 302 "Logical-Access-Id" OctetString _;
    PHYSICAL_ACCESS_ID 313 "Physical-Access-Id" Utf8String _;
    BINDING_INFORMATION 450 "Binding-Information" Grouped _;
    BINDING_INPUT_LIST 451 "Binding-Input-List" Grouped _;
    BINDING_OUTPUT_LIST 452 "Binding-Output-List" Grouped _;
    V6_TRANSPORT_ADDRESS 453 "V6-Transport-Address" Grouped _;
    V4_TRANSPORT_ADDRESS 454 "V4-Transport-Address" Grouped _;
    PORT_NUMBER 455 "Port-Number" Unsigned32 _;
    LATCHING_INDICATION 457 "Latching-Indication" Enumerated _ [0 "LATCH", 1 "RELATCH"];
    RESERVATION_PRIORITY 458 "Reservation-Priority" Enumerated _ [
        0 "DEFAULT", 1 "PRIORITY-ONE", 2 "PRIORITY-TWO", 3 "PRIORITY-THREE", 4 "PRIORITY-FOUR",
        5 "PRIORITY-FIVE", 6 "PRIORITY-SIX", 7 "PRIORITY-SEVEN", 8 "PRIORITY-EIGHT",
        9 "PRIORITY-NINE", 10 "PRIORITY-TEN", 11 "PRIORITY-ELEVEN", 12 "PRIORITY-TWELVE",
        13 "PRIORITY-THIRTEEN", 14 "PRIORITY-FOURTEEN", 15 "PRIORITY-FIFTEEN"
    ];
}
