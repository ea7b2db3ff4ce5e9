//! The map layouts that the eBPF programs and the agent share.
