//! The maps. The agent sets the sizes written here as 1 from the configuration.
//!
//! What every packet reads is in arrays, which the agent writes through shared memory. A slot is
//! reused only after every packet that could have reached it has left.

#![expect(non_upper_case_globals, reason = "these are the names that bpftool shows")]

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    btf_maps::{Array, ArrayOfMaps, HashMap, LruHashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use rwgate_layout::{
    ActionSet, CHUNK, Connection, ConnectionKey, Counters, Datagram, DatagramKey, Event, Filter,
    Group, HashBucket, HostAddress, InterfaceInfo, Label, Latch, List, Local, MAX_INTERFACES,
    MAX_LOCAL_ADDRESSES, MAX_PATHS, NeighbourEpochs, NextHops, PORTS, Path, Pool, Port, Receiver,
    ReceiverKey, Renewals, Routing, Runtime, SLOW_FLOWS, Settings, ShapeSet, SlowWork, Table,
    Translation, VERDICT_SLOTS, Verdict, VerdictCount,
};

use crate::context::{CONTEXTS_PER_CPU, ContextSlot};

/// Many times the 64 packets that a driver takes at once.
pub const LEFT_TO_TC: usize = 1024;
const MMAPABLE: usize = BPF_F_MMAPABLE as usize;
const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

/// Declares an array that the agent maps, and the function that looks an index up in it.
macro_rules! shared_array {
    ($name:ident: [$value:ty; $entries:expr], $accessor:ident) => {
        #[btf_map]
        static $name: Array<$value, { $entries as usize }, MMAPABLE> = Array::new();

        #[inline(always)]
        pub fn $accessor(index: u32) -> Result<&'static mut $value, Verdict> {
            // SAFETY: array values never move. Fields that race go through `atomic`.
            $name.get_ptr_mut(index).map(|value| unsafe { &mut *value }).ok_or(Verdict::Internal)
        }
    };
}

/// The same for an array to which the agent adds a [`CHUNK`] when it first needs an entry there.
macro_rules! growing_array {
    ($name:ident: [$value:ty], $accessor:ident) => {
        #[btf_map]
        static $name: ArrayOfMaps<Array<$value, { CHUNK as usize }, MMAPABLE>, 1> =
            ArrayOfMaps::new();

        #[inline(always)]
        pub fn $accessor(index: u32) -> Result<&'static mut $value, Verdict> {
            let value = $name.get_value_ptr_mut(index / CHUNK, &(index % CHUNK));
            // SAFETY: a chunk is never removed. Fields that race go through `atomic`.
            value.map(|value| unsafe { &mut *value }).ok_or(Verdict::Internal)
        }
    };
}

shared_array!(settings: [Settings; 1], settings_at);
shared_array!(runtime: [Runtime; 1], runtime_at);
shared_array!(shapes: [ShapeSet; Table::SHAPE_SETS], shape_set);
shared_array!(hash_buckets: [HashBucket; 1], hash_bucket);
shared_array!(filters: [Filter; 1], filter);
shared_array!(pool: [Pool; 1], pool_at);
shared_array!(gateway_ports: [List; 1], gateway_port);
growing_array!(action_sets: [ActionSet], action_set);
growing_array!(translations: [Translation], translation);
shared_array!(counters: [Counters; 1], rule_counters);
growing_array!(groups: [Group], group);
shared_array!(latches: [Latch; 1], latch);
shared_array!(paths: [Path; MAX_PATHS], path);
shared_array!(ports: [Port; PORTS], port);
shared_array!(routing: [Routing; 1], routing_at);
shared_array!(next_hops: [NextHops; 1], next_hops_at);
shared_array!(next_hop_epochs: [NeighbourEpochs; 1], neighbour_epochs_at);
shared_array!(renewals: [Renewals; 1], renewals_at);
shared_array!(slow_flows: [u64; SLOW_FLOWS], slow_flow);

#[btf_map]
pub static interfaces: HashMap<u32, InterfaceInfo, { MAX_INTERFACES as usize }, ON_DEMAND> =
    HashMap::new();

#[btf_map]
pub static receivers: HashMap<ReceiverKey, Receiver, { MAX_INTERFACES as usize }, ON_DEMAND> =
    HashMap::new();

/// The connections to which netfilter gave a port of the NAPT pool, and when each is forgotten.
#[btf_map]
pub static masqueraded: LruHashMap<ConnectionKey, u64, 1> = LruHashMap::new();

#[btf_map]
static rules: HashMap<u32, Label, 1, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static local_addresses: HashMap<
    HostAddress,
    Local,
    { MAX_LOCAL_ADDRESSES as usize },
    ON_DEMAND,
> = HashMap::new();

#[btf_map]
pub static connections: HashMap<ConnectionKey, Connection, 1, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static datagrams: LruHashMap<DatagramKey, Datagram, 16384> = LruHashMap::new();

/// When each source may next ask for a session.
#[btf_map]
pub static asked: LruHashMap<HostAddress, u64, 8192> = LruHashMap::new();

#[btf_map]
pub static verdicts: PerCpuArray<VerdictCount, VERDICT_SLOTS> = PerCpuArray::new();

/// The filters that XDP has found for the packets that it left to TC.
#[btf_map]
pub static left_to_tc: PerCpuArray<u64, LEFT_TO_TC> = PerCpuArray::new();

#[btf_map]
pub static slow_work: PerCpuArray<SlowWork, 1> = PerCpuArray::new();

#[btf_map]
pub static events: RingBuf<Event, { 1 << 20 }> = RingBuf::new();

#[btf_map]
pub static contexts: PerCpuArray<ContextSlot, CONTEXTS_PER_CPU> = PerCpuArray::new();

#[inline(always)]
pub fn current_settings() -> Result<&'static Settings, Verdict> {
    settings_at(0).map(|value| &*value)
}

#[inline(always)]
pub fn current_runtime() -> Result<&'static mut Runtime, Verdict> {
    runtime_at(0)
}

#[inline(always)]
pub fn current_routing() -> Result<&'static Routing, Verdict> {
    routing_at(0).map(|value| &*value)
}
