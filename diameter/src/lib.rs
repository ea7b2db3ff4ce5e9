//! Diameter codec, dictionary, peer state machine and transports.
