//! An array map as memory that the agent and the programs share.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    ptr::NonNull,
    sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64},
};

use aya::maps::MapData;

pub(crate) struct SharedArray<T> {
    start: NonNull<T>,
    len: u32,
}

// SAFETY: the mapping belongs to no thread.
unsafe impl<T: Send> Send for SharedArray<T> {}

impl<T: aya::Pod> SharedArray<T> {
    pub(crate) fn map(map: &MapData) -> io::Result<Self> {
        const { assert!(size_of::<T>().is_multiple_of(8), "the kernel pads each value to 8 bytes") };
        let info = map.info().map_err(io::Error::other)?;
        if info.value_size() as usize != size_of::<T>() {
            return Err(io::Error::other("its values have another size"));
        }
        let len = info.max_entries();
        let fd = map.fd().as_fd().as_raw_fd();
        let bytes = len as usize * size_of::<T>();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping disturbs no other.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, libc::MAP_SHARED, fd, 0) };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self { start: pointer, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn indexes(&self) -> std::ops::Range<u32> {
        0..self.len
    }

    fn at(&self, index: u32) -> NonNull<T> {
        assert!(index < self.len, "index {index} is outside a map of {}", self.len);
        // SAFETY: it is within the mapping.
        unsafe { self.start.add(index as usize) }
    }

    /// A copy of the value. Each word of it is whole, but a program may write between words.
    pub(crate) fn get(&self, index: u32) -> T {
        // SAFETY: the mapping holds values of `T`.
        unsafe { self.at(index).read() }
    }

    /// For a value that no program reads yet, or whose fields are each right by themselves.
    pub(crate) fn set(&self, index: u32, value: T) {
        // SAFETY: no reference into the mapping exists, but to atomics.
        unsafe { self.at(index).write_volatile(value) }
    }

    /// The field at `offset`, which programs read or write at the same time.
    pub(crate) fn u64_at(&self, index: u32, offset: usize) -> &AtomicU64 {
        self.field(index, offset)
    }

    pub(crate) fn u32_at(&self, index: u32, offset: usize) -> &AtomicU32 {
        self.field(index, offset)
    }

    pub(crate) fn u16_at(&self, index: u32, offset: usize) -> &AtomicU16 {
        self.field(index, offset)
    }

    pub(crate) fn u8_at(&self, index: u32, offset: usize) -> &AtomicU8 {
        self.field(index, offset)
    }

    pub(crate) fn flag_at(&self, index: u32, offset: usize) -> &std::sync::atomic::AtomicBool {
        self.field(index, offset)
    }

    fn field<A>(&self, index: u32, offset: usize) -> &A {
        assert!(
            offset + size_of::<A>() <= size_of::<T>() && offset.is_multiple_of(align_of::<A>())
        );
        // SAFETY: it is an aligned atomic within the value, and lives as long as the mapping.
        unsafe { self.at(index).byte_add(offset).cast().as_ref() }
    }
}

impl<T> Drop for SharedArray<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and nothing borrows from it.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len as usize * size_of::<T>()) };
    }
}
