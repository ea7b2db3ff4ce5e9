//! Transactions over the maps.
//!
//! A change links new filters that are born in the next generation, and has the old ones die in
//! it. A packet reads the generation once, so it sees all of a batch or none of it. What has died
//! is unlinked after one grace period, and freed after a second.

use std::{collections::VecDeque, mem::offset_of, net::SocketAddr, sync::atomic::Ordering};

use foldhash::{HashMap, HashSet};
use rwgate_layout::{Counters, Filter, Label, Lane, NEVER, Settings};
use rwgate_policy::enforce::{
    Change, EnforceError, EnforcedRule, PerDirection, RuleId, Traffic, Usage,
};

use crate::{
    Clock, Config, Host,
    classifier::{Classifier, MAX_LIST},
    compile::{self, Compiled, DIRECTIONS, MAX_FILTERS_PER_RULE, direction_of},
    grace::{Grace, Ticket},
    label,
    maps::Maps,
    rescale::{self, Rescale, lane_offset},
    resources::{Exhausted, Resources, latch_owner},
};

/// Keeps the journal small, and the old versions within the tables' slack.
const STEPS_PER_BATCH: usize = 4096;

/// Holds the deny list and the pull prefixes. The engine's ids are far below it.
pub(crate) const OPERATOR: RuleId = RuleId(u64::MAX);

#[derive(Default)]
pub(crate) struct Installed {
    pub(crate) counters: u32,
    pub(crate) filters: Box<[u32]>,
}

/// One step of the open transaction: what undoes it, or what is left to do at the commit.
enum Step {
    Added(u32),
    Killed { index: u32, was_waiting: bool },
    Replaced { rule: RuleId, before: Option<Installed> },
    NewCounters(u32),
    Removed { counters: u32 },
    Label(u32, Box<Label>),
    Expiry(u32, u64),
    Rescale(Rescale),
}

#[derive(Default)]
pub(crate) struct Garbage {
    pub(crate) filters: Vec<u32>,
    pub(crate) counters: Vec<u32>,
    pub(crate) unlinked: bool,
    /// No packet has seen these rules, so they have no usage to report.
    pub(crate) unborn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupancy {
    pub rules: usize,
    pub max_rules: usize,
    pub filters: usize,
    pub max_filters: usize,
    pub shapes: usize,
    /// The slots taken in all arrays, those that wait for packets in flight included.
    pub slots: usize,
}

enum Refusal {
    /// Collecting the garbage may help.
    NoRoom(String),
    Limit(String),
}

impl From<Exhausted> for Refusal {
    fn from(Exhausted(map): Exhausted) -> Self {
        let key = if map == "filters" { "max_filters" } else { "max_rules" };
        Self::NoRoom(format!("the `{map}` table is full; raise dataplane.{key}"))
    }
}

impl From<crate::classifier::Crowded> for Refusal {
    fn from(_: crate::classifier::Crowded) -> Self {
        Self::NoRoom(format!(
            "more than {MAX_LIST} different filters would share the same addresses and block of ports"
        ))
    }
}

pub(crate) struct Tables {
    pub(crate) maps: Maps,
    pub(crate) classifier: Classifier,
    pub(crate) resources: Resources,
    pub(crate) installed: HashMap<RuleId, Installed>,
    pub(crate) live_filters: usize,
    pub(crate) max_rules: usize,
    pub(crate) max_filters: usize,
    pub(crate) grace: Grace,
    clock: Clock,
    /// The generation that is being staged.
    next_generation: u64,
    journal: Vec<Step>,
    /// Born in that generation, but older than it: a rollback must find them linked.
    promoted: HashSet<u32>,
    garbage: VecDeque<(Ticket, Garbage)>,
}

impl Tables {
    pub(crate) fn new(maps: Maps, config: &Config, clock: Clock, grace: Grace) -> Self {
        Self {
            classifier: Classifier::new(&maps),
            resources: Resources::new(&maps),
            installed: HashMap::default(),
            live_filters: 0,
            max_rules: config.max_rules as usize,
            max_filters: config.max_filters as usize,
            grace,
            clock,
            next_generation: maps.settings.get(0).generation + 1,
            journal: Vec::new(),
            promoted: HashSet::default(),
            garbage: VecDeque::new(),
            maps,
        }
    }

    pub(crate) fn maps(&self) -> &Maps {
        &self.maps
    }

    pub(crate) fn settings(&self) -> Settings {
        self.maps.settings.get(0)
    }

    pub(crate) fn configure(&self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings();
        change(&mut settings);
        self.maps.settings.set(0, settings);
    }

    pub(crate) fn follow_paths(&mut self, host: &Host) {
        self.resources.host.clone_from(host);
        for (path, &slot) in &self.resources.path_slots {
            self.resources.write_path(&self.maps, path, slot);
        }
    }

    pub(crate) fn stage(&mut self, change: &Change) -> Result<(), EnforceError> {
        self.atomically(|tables| {
            for &rule in &change.remove {
                tables.remove(rule);
            }
            for rule in &change.put {
                tables.put_rule(rule).map_err(|refusal| (rule.id, refusal))?;
            }
            change
                .put
                .last()
                .map_or(Ok(()), |rule| tables.check_limits().map_err(|refusal| (rule.id, refusal)))
        })
    }

    pub(crate) fn stage_operator_filters(&mut self, config: &Config) -> Result<(), EnforceError> {
        self.atomically(|tables| {
            let compiled = compile::operator(config, OPERATOR.0);
            if compiled.filters.is_empty() {
                tables.remove(OPERATOR);
                return Ok(());
            }
            tables.put(OPERATOR, &compiled.filters).map(drop).map_err(|refusal| (OPERATOR, refusal))
        })
    }

    fn atomically(
        &mut self,
        steps: impl Fn(&mut Self) -> Result<(), (RuleId, Refusal)>,
    ) -> Result<(), EnforceError> {
        let mut may_retry = self.has_garbage();
        loop {
            let start = self.journal.len();
            let Err((rule, refusal)) = steps(self).and_then(|()| self.finish(start)) else {
                return Ok(());
            };
            self.undo(start);
            match refusal {
                Refusal::NoRoom(_) if std::mem::take(&mut may_retry) => self.collect_all(),
                Refusal::NoRoom(reason) | Refusal::Limit(reason) => {
                    return Err(EnforceError::Full { rule, reason });
                }
            }
        }
    }

    pub(crate) fn rules(&self) -> usize {
        self.installed.len() - usize::from(self.installed.contains_key(&OPERATOR))
    }

    fn check_limits(&self) -> Result<(), Refusal> {
        let full = |what, limit| {
            Err(Refusal::Limit(format!(
                "the table of {limit} {what} is full; raise dataplane.max_{what}"
            )))
        };
        if self.rules() > self.max_rules {
            return full("rules", self.max_rules);
        }
        if self.live_filters > self.max_filters {
            full("filters", self.max_filters)
        } else {
            Ok(())
        }
    }

    fn put_rule(&mut self, rule: &EnforcedRule) -> Result<(), Refusal> {
        let mut compiled = compile::rule(rule);
        let (mut treatments, mut translations) = ([0; 3], vec![0; compiled.translations.len() + 1]);
        let changed = self
            .store_settings(rule, &compiled, &mut treatments, &mut translations)
            .and_then(|()| {
                for filter in &mut compiled.filters {
                    filter.treatment = treatments[filter.treatment as usize];
                    filter.translation = translations[filter.translation as usize];
                }
                self.put(rule.id, &compiled.filters)
            });
        // From here on the filters hold them, or nothing does.
        for slot in treatments {
            self.resources.release_treatment(&self.maps, slot);
        }
        for slot in translations {
            self.resources.release_translation(&self.maps, slot);
        }
        let changed = changed?;
        let installed = &self.installed[&rule.id];
        if changed {
            let label = label::label(&self.maps, rule, &installed.filters);
            self.journal.push(Step::Label(installed.counters, Box::new(label)));
        }
        self.journal.push(Step::Expiry(installed.counters, self.clock.deadline_ns(rule.expires)));
        Ok(())
    }

    fn store_settings(
        &mut self,
        rule: &EnforcedRule,
        compiled: &Compiled,
        treatments: &mut [u32],
        translations: &mut [u32],
    ) -> Result<(), Refusal> {
        for (slot, treatment) in treatments[1..].iter_mut().zip(compiled.treatments) {
            if let Some(treatment) = treatment {
                *slot = self.resources.new_treatment(&self.maps, treatment, rule)?;
            }
        }
        for (slot, &(translation, port)) in translations[1..].iter_mut().zip(&compiled.translations)
        {
            *slot = self.resources.new_translation(
                &self.maps,
                translation,
                latch_owner(rule.id.0, port),
            )?;
        }
        Ok(())
    }

    fn enforces_the_same(&self, index: u32, new: &Filter) -> bool {
        let (maps, old) = (&self.maps, self.maps.filters.get(index));
        let Filter { next, born, dies, counters, treatment, translation, shape, .. } = old;
        old == Filter { next, born, dies, counters, treatment, translation, shape, ..*new }
            && maps.treatments.get(treatment) == maps.treatments.get(new.treatment)
            && maps.translations.get(translation) == maps.translations.get(new.translation)
    }

    /// Gives the rule these filters. Tells whether it had others.
    fn put(&mut self, rule: RuleId, filters: &[Filter]) -> Result<bool, Refusal> {
        if filters.len() > MAX_FILTERS_PER_RULE {
            let reason = format!(
                "the filters and their port lists make more than {MAX_FILTERS_PER_RULE} combinations"
            );
            return Err(Refusal::Limit(reason));
        }
        let counters = if let Some(old) = self.installed.get(&rule) {
            let same = |(&index, new)| self.enforces_the_same(index, new);
            if old.filters.len() == filters.len()
                && old.filters.iter().zip(filters).all(same)
                && !filters.is_empty()
            {
                return Ok(false);
            }
            old.counters
        } else {
            let slot = self.resources.new_counters(&self.maps, rule)?;
            self.journal.push(Step::NewCounters(slot));
            slot
        };
        // The old version goes first, so that it does not count as crowding the new one's list.
        let before = self.replace(rule, None);
        let filters = filters
            .iter()
            .map(|&filter| self.add(Filter { counters, ..filter }))
            .collect::<Result<Box<_>, _>>()?;
        for direction in DIRECTIONS {
            let first = |indexes: &[u32]| {
                indexes
                    .iter()
                    .map(|&index| self.maps.filters.get(index))
                    .find(|filter| direction_of(filter) == Some(direction))
            };
            if let Some(old) = first(&before)
                && let Some(new) = first(&filters)
            {
                self.journal
                    .extend(rescale::between(&self.maps, &old, &new, direction).map(Step::Rescale));
            }
        }
        self.replace(rule, Some(Installed { counters, filters }));
        Ok(true)
    }

    pub(crate) fn remove(&mut self, rule: RuleId) {
        if let Some(&Installed { counters, .. }) = self.installed.get(&rule) {
            self.replace(rule, None);
            self.journal.push(Step::Removed { counters });
        }
    }

    /// Has the rule's present filters die, and returns them.
    fn replace(&mut self, rule: RuleId, with: Option<Installed>) -> Box<[u32]> {
        let before = self.set_installed(rule, with);
        let filters = before.as_ref().map(|before| before.filters.clone()).unwrap_or_default();
        self.journal.push(Step::Replaced { rule, before });
        for &index in &filters {
            let was_waiting = self.classifier.stop_waiting(&self.maps.filters.get(index), index);
            self.set_death(index, self.next_generation);
            self.journal.push(Step::Killed { index, was_waiting });
        }
        filters
    }

    fn set_installed(&mut self, rule: RuleId, with: Option<Installed>) -> Option<Installed> {
        self.live_filters += with.as_ref().map_or(0, |installed| installed.filters.len());
        let before = match with {
            Some(installed) => self.installed.insert(rule, installed),
            None => self.installed.remove(&rule),
        };
        self.live_filters -= before.as_ref().map_or(0, |installed| installed.filters.len());
        before
    }

    pub(crate) fn set_death(&self, index: u32, generation: u64) {
        self.maps
            .filters
            .u64_at(index, offset_of!(Filter, dies))
            .store(generation, Ordering::Release);
    }

    fn add(&mut self, filter: Filter) -> Result<u32, Refusal> {
        let index = self.resources.filters.take().ok_or(Exhausted("filters"))?;
        let shape = self.classifier.choose_shape(&self.maps, &filter.pattern);
        let filter = Filter { born: self.next_generation, dies: NEVER, shape, ..filter };
        self.maps.filters.set(index, filter);
        self.resources.retain_for(&self.maps, &filter);
        self.journal.push(Step::Added(index));
        self.classifier.insert(&self.maps, index)?;
        Ok(index)
    }

    /// Links the filters that the change has uncovered. Once nothing can fail, it unlinks those
    /// that it killed before they were born, so that a busy rule does not clog its list.
    fn finish(&mut self, start: usize) -> Result<(), (RuleId, Refusal)> {
        let killed = || {
            self.journal[start..].iter().filter_map(|step| match *step {
                Step::Killed { index, was_waiting: false } => {
                    Some((index, self.maps.filters.get(index)))
                }
                _ => None,
            })
        };
        for (_, gone) in killed() {
            let promoted = self.classifier.promote(&self.maps, &gone, self.next_generation);
            self.promoted.extend(promoted.map_err(|crowded| (RuleId(gone.rule), crowded.into()))?);
        }
        for (index, filter) in killed() {
            if filter.born == self.next_generation && !self.promoted.contains(&index) {
                self.classifier.unlink(&self.maps, index);
            }
        }
        Ok(())
    }

    /// A filter that was promoted stays linked, which is harmless behind its revived twin.
    fn undo(&mut self, start: usize) {
        let mut garbage = Garbage { unlinked: true, unborn: true, ..Garbage::default() };
        for step in self.journal.split_off(start).into_iter().rev() {
            match step {
                Step::Added(index) => {
                    self.classifier.stop_waiting(&self.maps.filters.get(index), index);
                    self.set_death(index, 0);
                    self.classifier.unlink(&self.maps, index);
                    garbage.filters.push(index);
                }
                Step::Killed { index, was_waiting } => {
                    self.set_death(index, NEVER);
                    if was_waiting {
                        self.classifier.wait(&self.maps.filters.get(index), index);
                    }
                }
                Step::Replaced { rule, before } => drop(self.set_installed(rule, before)),
                Step::NewCounters(slot) => garbage.counters.push(slot),
                Step::Removed { .. } | Step::Label(..) | Step::Expiry(..) | Step::Rescale(_) => {}
            }
        }
        self.discard(garbage);
    }

    pub(crate) fn rollback(&mut self) {
        self.undo(0);
    }

    pub(crate) fn is_batch_full(&self) -> bool {
        self.journal.len() >= STEPS_PER_BATCH
    }

    pub(crate) fn commit(&mut self) {
        if self.journal.is_empty() {
            return;
        }
        let (mut garbage, mut seen, mut afterwards) =
            (Garbage::default(), HashSet::default(), Vec::new());
        for step in self.journal.drain(..) {
            match step {
                Step::Killed { index, .. } => garbage.filters.push(index),
                Step::Removed { counters } => {
                    // The operator's filters have no label.
                    drop(self.maps.rules.remove(&counters));
                    garbage.counters.push(counters);
                }
                Step::Label(slot, label) => {
                    if let Err(error) = self.maps.rules.insert(slot, *label, 0) {
                        tracing::warn!(%error, "a rule is enforced, but bpftool will not list it");
                    }
                }
                Step::Expiry(slot, deadline) => {
                    for direction in DIRECTIONS {
                        let offset = lane_offset(direction) + offset_of!(Lane, expires_ns);
                        self.maps.counters.u64_at(slot, offset).store(deadline, Ordering::Relaxed);
                    }
                }
                // Each rule of a session names the session's bucket.
                Step::Rescale(rescale) if !seen.insert(rescale) => {}
                Step::Rescale(rescale) if rescale.lowers_debt() => rescale.apply(&self.maps),
                Step::Rescale(rescale) => afterwards.push(rescale),
                Step::Added(_) | Step::Replaced { .. } | Step::NewCounters(_) => {}
            }
        }
        self.maps
            .settings
            .u64_at(0, offset_of!(Settings, generation))
            .store(self.next_generation, Ordering::SeqCst);
        self.next_generation += 1;
        self.promoted.clear();
        for rescale in afterwards {
            rescale.apply(&self.maps);
        }
        self.discard(garbage);
    }

    pub(crate) fn discard(&mut self, garbage: Garbage) {
        if !garbage.filters.is_empty() || !garbage.counters.is_empty() {
            self.garbage.push_back((self.grace.ticket(), garbage));
        }
    }

    pub(crate) fn has_garbage(&self) -> bool {
        !self.garbage.is_empty() || !self.resources.retired.is_empty()
    }

    pub(crate) fn collect(&mut self) {
        while let Some((_, mut garbage)) =
            self.garbage.pop_front_if(|(ticket, _)| self.grace.has_passed(*ticket))
        {
            if !std::mem::replace(&mut garbage.unlinked, true) {
                for &index in &garbage.filters {
                    self.classifier.unlink(&self.maps, index);
                }
                self.discard(garbage);
                continue;
            }
            for index in garbage.filters {
                let filter = self.maps.filters.get(index);
                self.classifier.release_shape(&self.maps, &filter);
                self.resources.release_treatment(&self.maps, filter.treatment);
                self.resources.release_translation(&self.maps, filter.translation);
                self.resources.release_counters(&self.maps, filter.counters, true);
                self.resources.filters.release(index);
                self.maps.filters.set(index, Filter::default());
            }
            for slot in garbage.counters {
                self.resources.release_counters(&self.maps, slot, !garbage.unborn);
            }
        }
    }

    /// Blocks for two grace periods.
    pub(crate) fn collect_all(&mut self) {
        while !self.garbage.is_empty() {
            self.grace.wait();
            self.collect();
        }
    }

    pub(crate) fn take_retired(&mut self) -> Vec<(RuleId, Usage)> {
        let retired = std::mem::take(&mut self.resources.retired).into_iter();
        retired
            .filter(|last| last.rule != OPERATOR.0)
            .map(|last| (RuleId(last.rule), usage(&last, self.clock)))
            .collect()
    }

    pub(crate) fn usage(&self, rule: RuleId) -> Option<Usage> {
        Some(usage(&self.maps.counters.get(self.installed.get(&rule)?.counters), self.clock))
    }

    pub(crate) fn latched(&self, rule: RuleId, core_port: u16) -> Option<SocketAddr> {
        let latch = self
            .maps
            .latches
            .get(*self.resources.latch_slots.get(&latch_owner(rule.0, core_port))?);
        latch.endpoint(latch.state).map(|endpoint| endpoint.to_socket())
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        let Resources { filters, counters, treatments, translations, groups, latches, .. } =
            &self.resources;
        Occupancy {
            rules: self.rules(),
            max_rules: self.max_rules,
            filters: self.live_filters,
            max_filters: self.max_filters,
            shapes: self.classifier.shapes_in_use(),
            slots: [filters, counters, treatments, translations, groups, latches]
                .iter()
                .map(|slots| slots.taken())
                .sum(),
        }
    }
}

fn usage(counters: &Counters, clock: Clock) -> Usage {
    let traffic = |lane: &Lane| Traffic {
        packets: lane.packets,
        octets: lane.octets,
        payload_octets: lane.payload_octets,
        gate_drops: lane.gate_drops,
        rate_drops: lane.rate_drops,
        last_packet: clock.timestamp(lane.last_packet_ns),
    };
    Usage {
        traffic: PerDirection {
            uplink: traffic(&counters.uplink),
            downlink: traffic(&counters.downlink),
        },
        first_packet: clock.timestamp(counters.first_packet_ns),
        refused: counters.refused,
    }
}
