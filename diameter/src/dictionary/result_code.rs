use std::fmt::{self, Display, Formatter};

use super::vendor;

/// A Result-Code if the vendor is 0, and an Experimental-Result otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ResultCode {
    pub vendor: u32,
    pub code: u32,
}

macro_rules! results {
    ($($name:ident $vendor:ident $code:literal;)*) => {
        impl ResultCode {
            $(pub const $name: Self = Self { vendor: vendor::$vendor, code: $code };)*

            /// Every result that has a name, with the name less its `DIAMETER_` prefix.
            pub const NAMED: &[(Self, &str)] = &[$((Self::$name, stringify!($name))),*];
        }
    };
}

results! {
    SUCCESS IETF 2001;
    LIMITED_SUCCESS IETF 2002;
    COMMAND_UNSUPPORTED IETF 3001;
    UNABLE_TO_DELIVER IETF 3002;
    REALM_NOT_SERVED IETF 3003;
    TOO_BUSY IETF 3004;
    LOOP_DETECTED IETF 3005;
    REDIRECT_INDICATION IETF 3006;
    APPLICATION_UNSUPPORTED IETF 3007;
    INVALID_HDR_BITS IETF 3008;
    INVALID_AVP_BITS IETF 3009;
    UNKNOWN_PEER IETF 3010;
    AUTHENTICATION_REJECTED IETF 4001;
    OUT_OF_SPACE IETF 4002;
    ELECTION_LOST IETF 4003;
    END_USER_SERVICE_DENIED IETF 4010;
    CREDIT_LIMIT_REACHED IETF 4012;
    AVP_UNSUPPORTED IETF 5001;
    UNKNOWN_SESSION_ID IETF 5002;
    AUTHORIZATION_REJECTED IETF 5003;
    INVALID_AVP_VALUE IETF 5004;
    MISSING_AVP IETF 5005;
    RESOURCES_EXCEEDED IETF 5006;
    CONTRADICTING_AVPS IETF 5007;
    AVP_NOT_ALLOWED IETF 5008;
    AVP_OCCURS_TOO_MANY_TIMES IETF 5009;
    NO_COMMON_APPLICATION IETF 5010;
    UNSUPPORTED_VERSION IETF 5011;
    UNABLE_TO_COMPLY IETF 5012;
    INVALID_BIT_IN_HEADER IETF 5013;
    INVALID_AVP_LENGTH IETF 5014;
    INVALID_MESSAGE_LENGTH IETF 5015;
    INVALID_AVP_BIT_COMBO IETF 5016;
    NO_COMMON_SECURITY IETF 5017;
    USER_UNKNOWN IETF 5030;
    INVALID_SERVICE_INFORMATION TGPP 5061;
    FILTER_RESTRICTIONS TGPP 5062;
    REQUESTED_SERVICE_NOT_AUTHORIZED TGPP 5063;
    DUPLICATED_AF_SESSION TGPP 5064;
    IP_CAN_SESSION_NOT_AVAILABLE TGPP 5065;
    ERROR_INITIAL_PARAMETERS TGPP 5140;
    ERROR_TRIGGER_EVENT TGPP 5141;
    PCC_RULE_EVENT TGPP 5142;
    INSUFFICIENT_RESOURCES ETSI 4041;
    COMMIT_FAILURE ETSI 4043;
    REFRESH_FAILURE ETSI 4044;
    QOS_PROFILE_FAILURE ETSI 4045;
    ACCESS_PROFILE_FAILURE ETSI 4046;
    PRIORITY_NOT_GRANTED ETSI 4047;
    BINDING_FAILURE ETSI 5021;
    MODIFICATION_FAILURE ETSI 5041;
}

impl ResultCode {
    pub const fn base(code: u32) -> Self {
        Self { vendor: vendor::IETF, code }
    }

    pub const fn is_success(self) -> bool {
        self.code / 1000 == 2
    }

    /// Whether an answer with this result has the E bit (RFC 6733, 7.1.3).
    pub const fn is_protocol_error(self) -> bool {
        self.vendor == vendor::IETF && self.code / 1000 == 3
    }

    pub fn name(self) -> Option<&'static str> {
        Self::NAMED.iter().find(|(result, _)| *result == self).map(|(_, name)| *name)
    }
}

impl Display for ResultCode {
    /// "2001 SUCCESS", or "10415/5062 FILTER_RESTRICTIONS".
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.vendor != vendor::IETF {
            write!(f, "{}/", self.vendor)?;
        }
        write!(f, "{}", self.code)?;
        self.name().map_or(Ok(()), |name| write!(f, " {name}"))
    }
}
