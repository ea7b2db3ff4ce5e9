//! Keeps each `[[path]]`'s record pointing at the interface that now has its name.

use super::Tables;
use crate::{Host, HostChange};

impl Tables {
    pub(crate) fn follow_host(&mut self, host: &Host) {
        self.resources.host.clone_from(host);
        for (path, &slot) in &self.resources.path_slots {
            self.resources.write_path(&self.maps, path, slot);
        }
    }

    /// The tables have a view of their own, which is too large to copy for each change.
    pub(crate) fn follow_change(&mut self, change: &HostChange) {
        let resources = &mut self.resources;
        let interfaces = &mut resources.host.interfaces;
        let versions = match change {
            HostChange::Interface(new) => [interfaces.insert(new.clone()), Some(new.clone())],
            HostChange::InterfaceGone(index) => [interfaces.remove(*index), None],
            HostChange::Everything(host) => return self.follow_host(host),
            _ => return,
        };
        let identities = versions.each_ref().map(|it| it.as_ref().map(|it| (&it.name, it.vlan)));
        if identities[0] == identities[1] {
            return;
        }
        for (path, &slot) in &resources.path_slots {
            let is_affected = identities.iter().flatten().any(|&(name, vlan)| {
                *name == path.interface || vlan.is_some_and(|(_, tag)| path.vlan == Some(tag))
            });
            if is_affected {
                resources.write_path(&self.maps, path, slot);
            }
        }
    }
}
