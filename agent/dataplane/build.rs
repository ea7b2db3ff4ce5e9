//! Builds the eBPF programs, which the library then embeds.

use std::{env, fs, path::PathBuf, process::ExitCode};

#[path = "../../ebpf/toolchain.rs"]
mod toolchain;

fn main() -> ExitCode {
    let Err(error) = build() else { return ExitCode::SUCCESS };
    println!("cargo::error=cannot build the eBPF programs: {error}");
    ExitCode::FAILURE
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut programs = toolchain::build("../../ebpf".as_ref(), "rwgate-programs")?;
    mark_text(&mut programs).ok_or("the object has no BTF for `i8`")?;
    let chunks = toolchain::build("../../ebpf".as_ref(), "chunks")?;
    for (file, mut object) in [("programs.o", programs), ("chunks.o", chunks)] {
        hide_dwarf(&mut object).ok_or("the object is not 64-bit ELF")?;
        fs::write(out.join(file), object)?;
    }
    Ok(())
}

/// bpftool prints an array as text if BTF calls its elements characters, and Rust has no such
/// type. The layouts use `i8` for text alone, so this gives `i8` that encoding.
fn mark_text(object: &mut [u8]) -> Option<()> {
    const HEADER: [u8; 8] = [0x9f, 0xeb, 1, 0, 24, 0, 0, 0];
    const INTEGER: u32 = 1 << 24;
    const SIGNED_OCTET: u32 = 1 << 24 | 8;
    const CHARACTER: u8 = 2;
    let find = |bytes: &[u8], what: &[u8]| bytes.windows(what.len()).position(|at| at == what);
    let start = find(object, &HEADER)?;
    let btf = &mut object[start..];
    let strings = 24 + u32::from_le_bytes(btf.get(16..20)?.try_into().ok()?) as usize;
    let name = u32::try_from(find(btf.get(strings..)?, b"\0i8\0")? + 1).ok()?;
    let record = [name, INTEGER, 1, SIGNED_OCTET].map(u32::to_le_bytes).concat();
    btf[find(btf, &record)? + 15] = CHARACTER;
    Some(())
}

/// BTF is made from DWARF, which the linker then leaves in. The loader would read about a megabyte
/// of it into memory, so this makes its sections empty.
fn hide_dwarf(object: &mut [u8]) -> Option<()> {
    const SECTION_HEADER: usize = 64;
    let number = |object: &[u8], at: usize, octets: usize| {
        let bytes = object.get(at..at + octets)?;
        Some(bytes.iter().rev().fold(0, |number, &octet| number << 8 | usize::from(octet)))
    };
    let headers = number(object, 0x28, 8)?;
    let names = number(object, headers + number(object, 0x3e, 2)? * SECTION_HEADER + 0x18, 8)?;
    for header in (headers..).step_by(SECTION_HEADER).take(number(object, 0x3c, 2)?) {
        let name = object.get(names + number(object, header, 4)?..)?;
        if name.starts_with(b".debug_") || name.starts_with(b".rel.debug_") {
            object.get_mut(header + 0x20..header + 0x28)?.fill(0);
        }
    }
    Some(())
}
