//! A part of each array that grows. The agent makes further parts from this object, so that they
//! have field names for bpftool.

#![no_std]
#![no_main]
#![expect(non_upper_case_globals, reason = "these are the names that bpftool shows")]

use aya_ebpf::{bindings::BPF_F_MMAPABLE, btf_maps::Array, macros::btf_map};
use rwgate_layout::{ActionSet, Group, Translation};

type Chunk<T> = Array<T, 1, { BPF_F_MMAPABLE as usize }>;

#[btf_map]
static action_sets: Chunk<ActionSet> = Array::new();
#[btf_map]
static groups: Chunk<Group> = Array::new();
#[btf_map]
static translations: Chunk<Translation> = Array::new();

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
