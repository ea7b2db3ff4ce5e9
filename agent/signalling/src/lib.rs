//! Translates Rw and Gx messages to and from the session model.
