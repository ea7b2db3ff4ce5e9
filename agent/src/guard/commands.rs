//! What is done to the guard while no agent runs: closing at boot, and opening for `detach`.

use std::{fs, io, path::Path};

use anyhow::{Context, Result};

use nix::net::if_::{Interface, if_nameindex};
use rwgate_dataplane::{
    Unmatched,
    guard::{Family, Scope, Table, enforced_by},
};

use super::{record::Record, salvage::Salvaged};
use crate::config::DEFAULT_PATH;

/// `rwgate-guard.service` makes it. While it exists, nftables.service closes again what it flushes.
const UNIT_MARK: &str = "/run/rwgate-guard";

/// `rwgate guard`. Returns what it did, as a sentence.
pub(crate) fn close(file: &Path) -> Result<String> {
    let settings = Salvaged::read(file);
    if settings.unmatched == Unmatched::Pass {
        remove_tables()?;
        return Ok("Forwarding stays open, since unmatched packets pass.".into());
    }
    if !matches!(rwgate_dataplane::pinned_layout(&settings.pin_dir), Ok(None)) {
        close_the_rest(settings)?;
        return Ok("The pinned programs enforce already.".into());
    }
    let (scope, what) = match settings.interfaces {
        Some(names) => (Scope::ListedAndStacked(names.clone()), names.join(", ")),
        None => (Scope::All, format!("any interface, since {} lists none,", file.display())),
    };
    in_each_family("guard", |family| Table::open(family)?.write(&scope, &[], &[]))?;
    Ok(format!("Nothing is forwarded from or to {what} until the agent enforces."))
}

/// A table that the agent left stays as it is. A new one closes what has no programs.
fn close_the_rest(settings: Salvaged) -> Result<()> {
    let scope = settings.interfaces.map_or(Scope::All, Scope::Listed);
    let enforced = if Record::read(&settings.state_dir).is_some() {
        enforced_by(&settings.pin_dir)
    } else {
        // The first release kept no guard, and an upgrade must stop nothing that it lets pass.
        if_nameindex().context("cannot list the interfaces")?.iter().map(Interface::index).collect()
    };
    in_each_family("guard", |family| {
        let mut table = Table::open(family)?;
        if table.exists() { Ok(()) } else { table.write(&scope, &enforced, &[]) }
    })
}

/// The guard's part of `rwgate detach`. Tells whether there was a table.
pub(crate) fn open(file: &Path, state_dir: &Path) -> Result<bool> {
    if file == Path::new(DEFAULT_PATH) && Path::new(UNIT_MARK).exists() {
        fs::remove_dir(UNIT_MARK).with_context(|| format!("cannot remove {UNIT_MARK}"))?;
    }
    let removed = remove_tables()?;
    Record::remove(state_dir)
        .with_context(|| format!("cannot remove the guard's record in {}", state_dir.display()))?;
    Ok(removed)
}

fn remove_tables() -> Result<bool> {
    let mut removed = false;
    in_each_family("stop guarding", |family| {
        removed |= Table::remove(family)?;
        Ok(())
    })?;
    Ok(removed)
}

/// A failure in one family does not keep the other from being done.
fn in_each_family(verb: &str, mut action: impl FnMut(Family) -> io::Result<()>) -> Result<()> {
    let outcomes = Family::ALL.map(|family| {
        action(family).with_context(|| format!("cannot {verb} {} with nf_tables", family.packets()))
    });
    outcomes.into_iter().collect()
}
