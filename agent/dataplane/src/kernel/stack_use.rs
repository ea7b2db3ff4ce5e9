//! Holds the programs' use of the stack, as the verifier of Linux 6.1 adds it up.

use aya_obj::{Object, generated::bpf_insn};

use super::programs::{NAMES, OBJECT};

const STACK: u32 = 512;
/// Room for what a kernel or a compiler adds.
const FREE: u32 = 64;
/// Linux 6.1 rounds each call's frame up to this.
const GRAIN: u32 = 32;
const MOST_NESTED: u32 = 8;

const FRAME_POINTER: u8 = 10;
const COPY_REGISTER: u8 = 0xbf;
const ADD_CONSTANT: u8 = 0x07;
const CALL: u8 = 0x85;

fn callee(code: &[bpf_insn], at: usize) -> Option<usize> {
    let is_own_call = code[at].code == CALL && code[at].src_reg() == 1;
    is_own_call.then(|| at.checked_add_signed(code[at].imm as isize + 1).unwrap())
}

/// How far below the frame pointer the instruction reads or writes, or makes a pointer.
fn reach(code: &[bpf_insn], at: usize) -> i32 {
    let this = &code[at];
    match this.code & 7 {
        1 if this.src_reg() == FRAME_POINTER => -i32::from(this.off),
        2 | 3 if this.dst_reg() == FRAME_POINTER => -i32::from(this.off),
        _ if this.code == COPY_REGISTER && this.src_reg() == FRAME_POINTER => {
            let next = &code[at + 1];
            assert_eq!((next.code, next.dst_reg()), (ADD_CONSTANT, this.dst_reg()));
            -next.imm
        }
        _ => 0,
    }
}

/// The most octets, and the most calls, that are nested from the function at `start` on.
fn deepest(code: &[bpf_insn], starts: &[usize], start: usize) -> (u32, u32) {
    let body = start..starts.iter().copied().filter(|&other| other > start).min().unwrap();
    let frame = body.clone().map(|at| reach(code, at)).fold(1, i32::max).unsigned_abs();
    let mut callees: Vec<_> = body.filter_map(|at| callee(code, at)).collect();
    callees.sort_unstable();
    callees.dedup();
    let below = callees.into_iter().map(|callee| deepest(code, starts, callee));
    let (octets, calls) = below.fold((0, 0), |most, one| (most.0.max(one.0), most.1.max(one.1)));
    (octets + frame.next_multiple_of(GRAIN), calls + 1)
}

#[test]
fn every_program_leaves_64_octets_of_the_stack_free_on_linux_6_1() {
    let mut object = Object::parse(OBJECT).unwrap();
    let sections = object.functions.keys().map(|&(section, _)| section).collect();
    object.relocate_calls(&sections).unwrap();
    for name in NAMES {
        let code = &object.functions[&object.programs[name].function_key()].instructions;
        let mut starts: Vec<_> = (0..code.len()).filter_map(|at| callee(code, at)).collect();
        starts.push(code.len());
        let (octets, calls) = deepest(code, &starts, 0);
        println!("{name}: {octets} octets, {calls} calls deep");
        assert!(calls > 2, "the calls of {name} were not found");
        assert!(octets <= STACK - FREE && calls <= MOST_NESTED, "{name}");
    }
}
