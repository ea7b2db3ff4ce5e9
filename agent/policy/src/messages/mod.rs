//! What comes to the engine from policy servers and access servers, and what it answers.

pub(crate) mod access;
pub(crate) mod credit;
pub(crate) mod decision;
pub(crate) mod monitoring;
pub(crate) mod outcome;
pub(crate) mod qos;
pub(crate) mod schedule;
