//! The nftables tables that keep an interface from forwarding while our programs are not on it.

mod nftables;
mod rules;

use std::io;

use self::nftables::Connection;
pub use self::{nftables::Family, rules::Scope};

impl Family {
    pub const ALL: [Self; 2] = [Self::Inet, Self::Bridge];

    /// The packets that the family's table sees, for messages.
    pub fn packets(self) -> &'static str {
        match self {
            Self::Inet => "routed packets",
            Self::Bridge => "bridged packets",
        }
    }
}

/// The table of one family.
pub struct Table {
    connection: Connection,
    /// What the kernel listed just after we wrote the table.
    written: Option<Vec<u8>>,
}

impl Table {
    pub fn open(family: Family) -> io::Result<Self> {
        Ok(Self { connection: Connection::open(family)?, written: None })
    }

    /// Closes the interfaces of `scope`, but for those whose indexes are in `enforced`.
    pub fn write(&mut self, scope: &Scope, enforced: &[u32]) -> io::Result<()> {
        let mut changes = rules::fill_table(scope, enforced);
        if let Err(error) = self.connection.commit(&changes) {
            if !self.exists() {
                return Err(error);
            }
            // It has another shape, or someone has made it dormant.
            changes.insert(0, rules::delete_table());
            self.connection.commit(&changes)?;
        }
        self.written = Some(self.listing()?);
        Ok(())
    }

    pub fn admit(&mut self, index: u32) -> io::Result<()> {
        self.connection.commit(&[rules::add_interfaces(&[index])])
    }

    pub fn revoke(&mut self, index: u32) -> io::Result<()> {
        self.connection.commit(&[rules::delete_interface(index)])
    }

    pub fn exists(&mut self) -> bool {
        self.connection.get(&rules::get_table()).is_ok()
    }

    /// The listing has the handles of the table and the rules, so a copy does not pass for them.
    pub fn is_as_written(&mut self) -> bool {
        self.listing().is_ok_and(|listing| Some(listing) == self.written)
    }

    /// All but the set, whose size has no bound.
    fn listing(&mut self) -> io::Result<Vec<u8>> {
        let mut listing = self.connection.get(&rules::get_table())?;
        listing.extend(self.connection.list(&rules::get_rules())?);
        Ok(listing)
    }

    /// Tells whether there was a table. A kernel without nf_tables has none.
    pub fn remove(family: Family) -> io::Result<bool> {
        let Ok(mut table) = Self::open(family) else { return Ok(false) };
        let exists = table.exists();
        if exists {
            table.connection.commit(&[rules::delete_table()])?;
        }
        Ok(exists)
    }
}
