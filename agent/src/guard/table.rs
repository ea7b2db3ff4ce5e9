//! The guard's table of one family, in the kernel.

use std::io;

use super::{
    nfnetlink::{Connection, Family, Message},
    rules::{self, Scope},
};

/// Routed packets, and bridged ones.
pub(super) const FAMILIES: [Family; 2] = [Family::Inet, Family::Bridge];

pub(super) struct Table {
    family: Family,
    connection: Connection,
    /// What the kernel listed just after we wrote the table.
    written: Option<Vec<u8>>,
}

impl Table {
    pub(super) fn open(family: Family) -> io::Result<Self> {
        Ok(Self { family, connection: Connection::open()?, written: None })
    }

    pub(super) fn write(&mut self, scope: &Scope, enforced: &[u32]) -> io::Result<()> {
        let mut changes = rules::fill_table(scope, enforced);
        if let Err(error) = self.connection.commit(self.family, &changes) {
            if !self.exists() {
                return Err(error);
            }
            // It has another shape, or someone has made it dormant.
            changes.insert(0, rules::delete_table());
            self.connection.commit(self.family, &changes)?;
        }
        self.written = Some(self.listing()?);
        Ok(())
    }

    pub(super) fn change(&self, change: Message) -> io::Result<()> {
        self.connection.commit(self.family, &[change])
    }

    pub(super) fn exists(&self) -> bool {
        self.connection.ask(self.family, &rules::get_table()).is_ok()
    }

    /// The listing has the handles of the table and the rules, so a copy does not pass for them.
    pub(super) fn is_as_written(&self) -> bool {
        self.listing().is_ok_and(|listing| Some(listing) == self.written)
    }

    /// All but the set, whose size has no bound.
    fn listing(&self) -> io::Result<Vec<u8>> {
        let mut listing = self.connection.ask(self.family, &rules::get_table())?;
        listing.extend(self.connection.ask(self.family, &rules::get_rules())?);
        Ok(listing)
    }
}

/// Tells whether there was a table. A kernel without nf_tables has none.
pub(super) fn remove(family: Family) -> io::Result<bool> {
    let Some(table) = Table::open(family).ok().filter(Table::exists) else { return Ok(false) };
    table.change(rules::delete_table())?;
    Ok(true)
}

/// The packets that a family's table sees, for messages.
pub(super) fn packets(family: Family) -> &'static str {
    match family {
        Family::Inet => "routed packets",
        Family::Bridge => "bridged packets",
    }
}
