//! The maps, by name and type.

use std::os::fd::AsFd;

use aya::{
    Pod,
    maps::{HashMap, Map, MapData, PerCpuArray},
};
use rwgate_layout::{
    ActionSet, Counters, Filter, Group, HashBucket, Label, Latch, Path, Runtime, Settings,
    ShapeSet, Translation, Verdict, VerdictCount, XdpPort,
};

use crate::{Error, error::During, kernel::shared::SharedArray};

/// The maps whose entries point into one another by index. They are replaced together.
pub(crate) const LINKED: [&str; 11] = [
    "settings",
    "shapes",
    "shelves",
    "filters",
    "treatments",
    "translations",
    "counters",
    "groups",
    "latches",
    "paths",
    "rules",
];

/// The maps that stand alone, and so serve old and new programs alike when sizes change.
pub(crate) const STANDALONE: [&str; 8] = [
    "runtime",
    "xdp_ports",
    "local_addresses",
    "connections",
    "datagrams",
    "asked",
    "verdicts",
    "events",
];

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
    runtime: MapData,
    xdp_ports: MapData,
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
            hash_buckets: array!("shelves"),
            filters: array!("filters"),
            action_sets: array!("treatments"),
            translations: array!("translations"),
            counters: array!("counters"),
            groups: array!("groups"),
            latches: array!("latches"),
            paths: array!("paths"),
            rules: hash(&map("rules")?)?,
            connections: map("connections")?,
            local_addresses: map("local_addresses")?,
            runtime: map("runtime")?,
            xdp_ports: map("xdp_ports")?,
            verdicts: Map::PerCpuArray(map("verdicts")?).try_into().during("open `verdicts`")?,
        })
    }

    pub(crate) fn runtime(&self) -> Result<SharedArray<Runtime>, Error> {
        shared(&self.runtime, "runtime")
    }

    pub(crate) fn xdp_ports(&self) -> Result<SharedArray<XdpPort>, Error> {
        shared(&self.xdp_ports, "xdp_ports")
    }

    pub(crate) fn verdict_count(&self, verdict: Verdict) -> Result<VerdictCount, Error> {
        let per_cpu = self.verdicts.get(&(verdict as u32), 0).during("read `verdicts`")?;
        let packets = per_cpu.iter().map(|count| count.packets).sum();
        let octets = per_cpu.iter().map(|count| count.octets).sum();
        Ok(VerdictCount { verdict, reserved: 0, packets, octets })
    }
}
