//! The few `bpf` calls that aya does not offer in the form needed.

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

const MAP_CREATE: u32 = 0;
const MAP_LOOKUP_ELEM: u32 = 1;
const MAP_UPDATE_ELEM: u32 = 2;
const OBJ_PIN: u32 = 6;
const OBJ_GET: u32 = 7;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const PROG_QUERY: u32 = 16;
const MAP_LOOKUP_AND_DELETE_ELEM: u32 = 21;
const MAP_UPDATE_BATCH: u32 = 26;
const LINK_CREATE: u32 = 28;
const LINK_UPDATE: u32 = 29;
const LINK_DETACH: u32 = 34;

pub(crate) const ATTACH_XDP: u32 = 37;
pub(crate) const ATTACH_TCX_INGRESS: u32 = 46;
pub(crate) const ATTACH_TCX_EGRESS: u32 = 47;
pub(crate) const XDP_DRIVER_MODE: u32 = 4;
/// `BPF_F_BEFORE`, relative to no program.
pub(crate) const TCX_FIRST: u32 = 8;

/// # Safety
///
/// `attributes` must be the start of `bpf_attr` for `command`, with valid pointers.
unsafe fn bpf<T>(command: u32, attributes: *const T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the attributes.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => i32::try_from(result).map_err(io::Error::other),
    }
}

/// # Safety
///
/// As [`bpf`], for a command that returns a new descriptor.
unsafe fn bpf_fd<T>(command: u32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { bpf(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn number(fd: BorrowedFd) -> u32 {
    fd.as_raw_fd().cast_unsigned()
}

/// Sets many entries of a map in one call, in order.
pub(crate) fn insert_all<K: aya::Pod, V: aya::Pod>(
    map: &aya::maps::HashMap<aya::maps::MapData, K, V>,
    keys: &[K],
    values: &[V],
) -> io::Result<()> {
    #[repr(C)]
    struct Attributes([u64; 2], u64, u64, u32, u32, [u64; 2]);
    let count = u32::try_from(keys.len().min(values.len())).map_err(io::Error::other)?;
    let map = number(aya::maps::IterableMap::map(map).fd().as_fd());
    let mut attributes =
        Attributes([0; 2], keys.as_ptr() as u64, values.as_ptr() as u64, count, map, [0; 2]);
    // SAFETY: both slices hold `count` entries, of the sizes that aya has checked against the map's.
    // The kernel writes back only the count.
    unsafe { bpf(MAP_UPDATE_BATCH, &raw mut attributes) }.map(drop)
}

pub(crate) fn pin(object: BorrowedFd, path: &Path) -> io::Result<()> {
    #[repr(C)]
    struct Attributes(u64, u32, u32);
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe { bpf(OBJ_PIN, &Attributes(path.as_ptr() as u64, number(object), 0)) }.map(drop)
}

pub(crate) fn pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe { bpf_fd(OBJ_GET, &(path.as_ptr() as u64)) }
}

pub(crate) fn create_link(
    program: BorrowedFd,
    ifindex: u32,
    hook: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    // SAFETY: there are no pointers.
    unsafe { bpf_fd(LINK_CREATE, &[number(program), ifindex, hook, flags]) }
}

pub(crate) fn update_link(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_UPDATE, &[number(link), number(program)]) }.map(drop)
}

/// Unpinning alone would detach it too, but only some time later.
pub(crate) fn detach_link(link: BorrowedFd) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_DETACH, &number(link)) }.map(drop)
}

/// The first words of `bpf_prog_info` or `bpf_link_info`, which must hold no pointer.
fn info<const WORDS: usize>(object: BorrowedFd) -> io::Result<[u32; WORDS]> {
    #[repr(C)]
    struct Attributes(u32, u32, u64);
    let mut words = [0; WORDS];
    let size = u32::try_from(size_of_val(&words)).map_err(io::Error::other)?;
    let mut attributes = Attributes(number(object), size, words.as_mut_ptr() as u64);
    // SAFETY: the kernel writes at most `size` octets, and the size that it has used.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &raw mut attributes) }?;
    Ok(words)
}

pub(crate) fn program_id(program: BorrowedFd) -> io::Result<u32> {
    info(program).map(|[_kind, id]| id)
}

/// The id of an XDP or TCX link's program, and its interface, which is 0 once it is detached.
pub(crate) fn link_info(link: BorrowedFd) -> io::Result<(u32, u32)> {
    info(link).map(|[_kind, _id, program, _padding, ifindex]| (program, ifindex))
}

/// The ids of the programs on a TCX hook, in the order in which they run.
pub(crate) fn attached(ifindex: u32, hook: u32) -> io::Result<Vec<u32>> {
    const MOST: u32 = 64;
    #[repr(C)]
    #[derive(Default)]
    struct Attributes {
        ifindex: u32,
        hook: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        padding: u32,
        /// The kernel writes a revision to the last of these.
        rest: [u64; 4],
    }
    let mut ids = [0_u32; MOST as usize];
    let pointer = ids.as_mut_ptr() as u64;
    let mut query = Attributes { ifindex, hook, ids: pointer, count: MOST, ..Default::default() };
    // SAFETY: there is room for `count` ids, and for all that the kernel writes back.
    match unsafe { bpf(PROG_QUERY, &raw mut query) } {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        result => result.map(|_| ids[..query.count.min(MOST) as usize].into()),
    }
}

/// An array of one entry: of a number, or else of a map like `inner`.
pub(crate) fn create_cell(inner: Option<BorrowedFd>) -> io::Result<OwnedFd> {
    const ARRAY: u32 = 2;
    const ARRAY_OF_MAPS: u32 = 12;
    let kind = if inner.is_some() { ARRAY_OF_MAPS } else { ARRAY };
    // SAFETY: there are no pointers.
    unsafe { bpf_fd(MAP_CREATE, &[kind, 4, 4, 1, 0, inner.map_or(0, number)]) }
}

/// # Safety
///
/// The pointers must be to a key and a value of the map's sizes.
unsafe fn element<K, V>(command: u32, map: BorrowedFd, key: &K, value: *mut V) -> io::Result<()> {
    #[repr(C)]
    struct Attributes(u32, u32, u64, u64);
    let attributes = Attributes(number(map), 0, std::ptr::from_ref(key) as u64, value as u64);
    // SAFETY: the caller vouches for the sizes.
    unsafe { bpf(command, &raw const attributes) }.map(drop)
}

/// Puts `inner` in an array of maps. It returns once all programs that were running have ended.
pub(crate) fn set_inner(outer: BorrowedFd, index: u32, inner: BorrowedFd) -> io::Result<()> {
    // SAFETY: the key and the value of an array of maps are 4 bytes each.
    unsafe { element(MAP_UPDATE_ELEM, outer, &index, &mut number(inner)) }
}

/// Whether an array of maps has one at `index`.
pub(crate) fn has_inner(outer: BorrowedFd, index: u32) -> bool {
    // SAFETY: as in `set_inner`.
    unsafe { element(MAP_LOOKUP_ELEM, outer, &index, &mut 0_u32) }.is_ok()
}

/// The first value of an array whose layout is not known.
pub(crate) fn first_value(map: &aya::maps::MapData) -> io::Result<Vec<u8>> {
    let info = map.info().map_err(io::Error::other)?;
    if info.key_size() != 4 || !matches!(info.map_type(), Ok(aya::maps::MapType::Array)) {
        return Err(io::Error::other("it is not an array"));
    }
    let mut value = vec![0_u8; info.value_size() as usize];
    // SAFETY: the sizes are the map's.
    unsafe {
        element(MAP_LOOKUP_ELEM, std::os::fd::AsFd::as_fd(map.fd()), &0_u32, value.as_mut_ptr())
    }?;
    Ok(value)
}

/// Deletes an element, and returns the value that it had at that instant.
///
/// # Safety
///
/// `K` and `V` must be the map's key and value.
pub(crate) unsafe fn take<K, V: Default>(map: BorrowedFd, key: &K) -> io::Result<V> {
    let mut value = V::default();
    // SAFETY: the caller vouches for the sizes.
    unsafe { element(MAP_LOOKUP_AND_DELETE_ELEM, map, key, &raw mut value) }.map(|()| value)
}
