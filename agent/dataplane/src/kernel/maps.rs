//! The maps, by name and type.

use std::os::fd::AsFd;

use aya::{
    Pod,
    maps::{HashMap, Map, MapData, PerCpuArray},
};
use rwgate_layout::{
    ActionSet, Counters, Filter, Group, HashBucket, Label, Latch, Path, Port, Routing, Runtime,
    Settings, ShapeSet, Translation, Verdict, VerdictCount,
};

use crate::{Error, error::During, kernel::shared::SharedArray};

/// The maps whose entries point into one another by index. They are replaced together.
pub(crate) const LINKED: [&str; 11] = [
    "settings",
    "shapes",
    "hash_buckets",
    "filters",
    "action_sets",
    "translations",
    "counters",
    "groups",
    "latches",
    "paths",
    "rules",
];

/// The maps that stand alone, and so serve old and new programs alike when sizes change.
pub(crate) const STANDALONE: [&str; 12] = [
    "runtime",
    "routing",
    "ports",
    "interfaces",
    "receivers",
    "masqueraded",
    "local_addresses",
    "connections",
    "datagrams",
    "asked",
    "verdicts",
    "events",
];

/// The maps that only layout 1 had.
pub(crate) const RETIRED: [&str; 3] = ["shelves", "treatments", "xdp_ports"];

/// What packets have written. These maps are the same in layouts 1 and 2.
pub(crate) struct State {
    pub(crate) counters: SharedArray<Counters>,
    pub(crate) groups: SharedArray<Group>,
    pub(crate) latches: SharedArray<Latch>,
    pub(crate) connections: MapData,
}

impl State {
    pub(crate) fn open(map: impl Fn(&str) -> Result<MapData, Error>) -> Result<Self, Error> {
        Ok(Self {
            counters: shared(&map("counters")?, "counters")?,
            groups: shared(&map("groups")?, "groups")?,
            latches: shared(&map("latches")?, "latches")?,
            connections: map("connections")?,
        })
    }
}

pub(crate) struct Maps {
    pub(crate) settings: SharedArray<Settings>,
    pub(crate) shapes: SharedArray<ShapeSet>,
    pub(crate) hash_buckets: SharedArray<HashBucket>,
    pub(crate) filters: SharedArray<Filter>,
    pub(crate) action_sets: SharedArray<ActionSet>,
    pub(crate) translations: SharedArray<Translation>,
    pub(crate) counters: SharedArray<Counters>,
    pub(crate) groups: SharedArray<Group>,
    pub(crate) latches: SharedArray<Latch>,
    pub(crate) paths: SharedArray<Path>,
    pub(crate) rules: HashMap<MapData, u32, Label>,
    pub(crate) connections: MapData,
    pub(crate) local_addresses: MapData,
    pub(crate) interfaces: MapData,
    pub(crate) receivers: MapData,
    pub(crate) routing: SharedArray<Routing>,
    runtime: MapData,
    ports: MapData,
    verdicts: PerCpuArray<MapData, VerdictCount>,
}

fn shared<T: Pod>(map: &MapData, name: &str) -> Result<SharedArray<T>, Error> {
    SharedArray::map(map).during(format_args!("map the `{name}` array"))
}

/// A second handle to the same map.
pub(crate) fn duplicate(map: &MapData) -> Result<MapData, Error> {
    MapData::from_fd(map.fd().as_fd().try_clone_to_owned().during("open a map")?)
        .during("open a map")
}

pub(crate) fn hash<K: Pod, V: Pod>(map: &MapData) -> Result<HashMap<MapData, K, V>, Error> {
    Map::HashMap(duplicate(map)?).try_into().during("open a hash map")
}

impl Maps {
    pub(crate) fn open(map: impl Fn(&str) -> Result<MapData, Error>) -> Result<Self, Error> {
        macro_rules! array {
            ($name:literal) => {
                shared(&map($name)?, $name)?
            };
        }
        Ok(Self {
            settings: array!("settings"),
            shapes: array!("shapes"),
            hash_buckets: array!("hash_buckets"),
            filters: array!("filters"),
            action_sets: array!("action_sets"),
            translations: array!("translations"),
            counters: array!("counters"),
            groups: array!("groups"),
            latches: array!("latches"),
            paths: array!("paths"),
            rules: hash(&map("rules")?)?,
            connections: map("connections")?,
            local_addresses: map("local_addresses")?,
            interfaces: map("interfaces")?,
            receivers: map("receivers")?,
            routing: array!("routing"),
            runtime: map("runtime")?,
            ports: map("ports")?,
            verdicts: Map::PerCpuArray(map("verdicts")?).try_into().during("open `verdicts`")?,
        })
    }

    pub(crate) fn runtime(&self) -> Result<SharedArray<Runtime>, Error> {
        shared(&self.runtime, "runtime")
    }

    pub(crate) fn ports(&self) -> Result<SharedArray<Port>, Error> {
        shared(&self.ports, "ports")
    }

    pub(crate) fn verdict_count(&self, verdict: Verdict) -> Result<VerdictCount, Error> {
        let per_cpu = self.verdicts.get(&(verdict as u32), 0).during("read `verdicts`")?;
        let packets = per_cpu.iter().map(|count| count.packets).sum();
        let octets = per_cpu.iter().map(|count| count.octets).sum();
        Ok(VerdictCount { verdict, reserved: 0, packets, octets })
    }
}
