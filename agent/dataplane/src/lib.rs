//! Compiles rules into eBPF maps, and loads and attaches the programs.
