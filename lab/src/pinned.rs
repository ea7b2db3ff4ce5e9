//! A BPF file system of the lab's own, and a look at what the gateway has pinned in it.

use std::path::{Path, PathBuf};

use aya::maps::{Array, ArrayOfMaps, Map, MapData, PerCpuArray};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use rwgate_dataplane::layout::{
    ActionSet, Counters, Filter, Group, HashBucket, Latch, List, SlowWork, Translation, Verdict,
    VerdictCount,
};

use crate::until;

pub struct Bpffs(PathBuf);

impl Bpffs {
    pub fn mount(folder: &Path) -> Self {
        std::fs::create_dir_all(folder).expect("the folder is ours");
        mount(Some("bpf"), folder, Some("bpf"), MsFlags::empty(), None::<&str>)
            .expect("CANNOT RUN: the lab needs root, to mount a BPF file system");
        Self(folder.into())
    }

    pub fn pinned(&self) -> Pinned {
        Pinned(self.0.join("rwgate"))
    }
}

impl Drop for Bpffs {
    fn drop(&mut self) {
        if let Err(error) = umount2(&self.0, MntFlags::MNT_DETACH) {
            eprintln!("cannot unmount {}: {error}", self.0.display());
        }
    }
}

/// A gateway's `pin_dir`.
#[derive(Clone)]
pub struct Pinned(pub PathBuf);

impl Pinned {
    pub fn packets(&self, verdict: Verdict) -> u64 {
        let map = MapData::from_pin(self.0.join("verdicts")).expect("`verdicts` is pinned");
        let verdict_counts: PerCpuArray<_, VerdictCount> =
            Map::PerCpuArray(map).try_into().expect("it is per CPU");
        verdict_counts
            .get(&(verdict as u32), 0)
            .expect("every verdict has an entry")
            .iter()
            .map(|count| count.packets)
            .sum()
    }

    /// The drop reasons that have been counted.
    pub fn drops(&self) -> Vec<(Verdict, u64)> {
        let all = Verdict::ALL.iter().filter(|verdict| verdict.is_drop());
        all.map(|&verdict| (verdict, self.packets(verdict)))
            .filter(|&(_, packets)| packets != 0)
            .collect()
    }

    /// Runs `send`, and waits until the programs have given a packet this verdict.
    #[track_caller]
    pub fn expect(&self, verdict: Verdict, send: impl FnOnce()) {
        let before = self.packets(verdict);
        send();
        let _drops_if_it_fails = ShowDrops(self);
        until(&format!("a packet is counted as {verdict:?}"), || self.packets(verdict) > before);
    }

    /// Over all CPUs.
    pub fn slow_work(&self) -> SlowWork {
        let counts: PerCpuArray<_, SlowWork> =
            Map::PerCpuArray(self.map("slow_work")).try_into().expect("it is per CPU");
        let counts = counts.get(&0, 0).expect("it has one entry");
        let sum = |field: fn(&SlowWork) -> u64| counts.iter().map(field).sum();
        SlowWork {
            pipeline_runs: sum(|work| work.pipeline_runs),
            rule_searches: sum(|work| work.rule_searches),
            route_look_ups: sum(|work| work.route_look_ups),
        }
    }

    fn map(&self, name: &str) -> MapData {
        MapData::from_pin(self.0.join(name)).expect("the map is pinned")
    }

    pub fn array<T: aya::Pod>(&self, name: &str) -> Vec<T> {
        entries(self.map(name))
    }

    fn growing_array<T: aya::Pod>(&self, name: &str) -> Vec<T> {
        let outer: ArrayOfMaps<_> =
            Map::ArrayOfMaps(self.map(name)).try_into().expect("it has chunks");
        (0..outer.len()).filter_map(|place| outer.get(&place, 0).ok()).flat_map(entries).collect()
    }

    /// The counters of every rule that holds a slot.
    pub fn counters(&self) -> Vec<Counters> {
        self.array("counters")
            .into_iter()
            .filter(|counters: &Counters| counters.rule != 0)
            .collect()
    }

    /// The filters that hold a slot, live or not.
    pub fn filters(&self) -> Vec<Filter> {
        self.array("filters").into_iter().filter(|filter| *filter != Filter::default()).collect()
    }

    pub fn hash_buckets(&self) -> Vec<HashBucket> {
        self.array("hash_buckets")
    }

    /// The entries of all the maps that rules fill, as the kernel has them.
    pub fn entries_in_use(&self) -> usize {
        fn used<T: Default + PartialEq>(entries: &[T]) -> usize {
            entries.iter().filter(|&entry| *entry != T::default()).count()
        }
        used(&self.array::<Filter>("filters"))
            + self.hash_buckets().iter().map(|hash_bucket| used(&hash_bucket.lists)).sum::<usize>()
            + used(&self.array::<List>("gateway_ports"))
            + used(&self.array::<Counters>("counters"))
            + used(&self.growing_array::<ActionSet>("action_sets"))
            + used(&self.growing_array::<Translation>("translations"))
            + used(&self.growing_array::<Group>("groups"))
            + used(&self.array::<Latch>("latches"))
            + self.dump("rules").len()
    }

    /// The value that `bpftool map lookup` shows for an index.
    pub fn lookup(&self, map: &str, index: u32) -> serde_json::Value {
        let mut command = std::process::Command::new("bpftool");
        command.args(["map", "lookup", "pinned"]).arg(self.0.join(map)).arg("key");
        let text =
            crate::output(command.args(index.to_ne_bytes().map(|octet| octet.to_string())), "");
        serde_json::from_str::<serde_json::Value>(&text).expect("bpftool prints JSON")["value"]
            .take()
    }

    /// `bpftool map dump`, as a list of keys and values.
    pub fn dump(&self, map: &str) -> Vec<serde_json::Value> {
        let mut command = std::process::Command::new("bpftool");
        let text = crate::output(command.args(["map", "dump", "pinned"]).arg(self.0.join(map)), "");
        serde_json::from_str(&text).expect("bpftool prints a BTF map as JSON")
    }
}

fn entries<T: aya::Pod>(map: MapData) -> Vec<T> {
    let array: Array<_, T> = Map::Array(map).try_into().expect("it has this layout");
    array.iter().collect::<Result<_, _>>().expect("an array can be read")
}

struct ShowDrops<'a>(&'a Pinned);

impl Drop for ShowDrops<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("drops so far: {:?}", self.0.drops());
        }
    }
}
