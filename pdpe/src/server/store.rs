//! The calls on disk: one SQLite database in the state folder. Each record has a checksum, since
//! SQLite does not notice a changed octet.

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, params};
use rwgate_diameter::Identity;

const FILE: &str = "calls.db";
const FORMAT: u32 = 1;
/// "rwpd".
const APPLICATION_ID: u32 = 0x7277_7064;
/// The numbers of calls are set aside in blocks, so that a new call seldom rewrites the server's row.
const NUMBER_BLOCK: u64 = 1024;

const TABLES: &str = "
    CREATE TABLE calls (number INTEGER PRIMARY KEY, record BLOB NOT NULL, crc32 INTEGER NOT NULL) STRICT;
    CREATE TABLE server (host TEXT NOT NULL, epoch_us INTEGER NOT NULL, last_number INTEGER NOT NULL) STRICT;";

pub(super) struct Store {
    database: Connection,
    last_number: u64,
    /// Holds the folder's lock. It is dropped after the database is closed.
    _folder: File,
}

pub(super) struct Contents {
    /// When the store was made, since 1970.
    pub(super) epoch: Duration,
    /// No call has had a higher one.
    pub(super) last_number: u64,
    pub(super) records: Vec<(u64, Vec<u8>)>,
}

pub(super) struct Changes {
    /// A call without a record is deleted.
    pub(super) records: Vec<(u64, Option<Vec<u8>>)>,
    pub(super) last_number: u64,
}

/// Says what to do about a store that cannot be read.
pub(super) fn unreadable(folder: &Path) -> String {
    format!(
        "the store {} cannot be used, and is left as it is. Gateways go on enforcing. To start with \
         no calls, move the folder away",
        folder.join(FILE).display()
    )
}

impl Store {
    /// `now` is the time since 1970.
    pub(super) fn open(folder: &Path, host: &Identity, now: Duration) -> Result<(Self, Contents)> {
        let lock = (fs::DirBuilder::new().recursive(true).mode(0o750).create(folder))
            .and_then(|()| File::open(folder))
            .with_context(|| format!("cannot use the state folder {}", folder.display()))?;
        ensure!(
            lock.try_lock().is_ok(),
            "another program is running on {}; stop it, or give each its own folder",
            folder.display()
        );
        let opened = || -> Result<_> {
            if !folder.join(FILE).try_exists()? {
                create(folder, host, now)?;
                lock.sync_all()?;
            }
            let database = Connection::open(folder.join(FILE))?;
            let contents = read(&database, host)?;
            database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
            database.execute("UPDATE server SET host = ?", [host.as_str()])?;
            Ok((database, contents))
        };
        let (database, contents) = opened().with_context(|| unreadable(folder))?;
        Ok((Self { database, last_number: contents.last_number, _folder: lock }, contents))
    }

    /// All of it is on the disk when this returns, or none.
    pub(super) fn write(&mut self, changes: Changes) -> rusqlite::Result<()> {
        let Changes { records, last_number } = changes;
        let transaction = self.database.transaction()?;
        {
            let mut put =
                transaction.prepare_cached("INSERT OR REPLACE INTO calls VALUES (?, ?, ?)")?;
            let mut delete = transaction.prepare_cached("DELETE FROM calls WHERE number = ?")?;
            for (number, record) in records {
                match record {
                    Some(record) => {
                        put.execute(params![number, record, crc32fast::hash(&record)])?
                    }
                    None => delete.execute([number])?,
                };
            }
        }
        let last_number = last_number.next_multiple_of(NUMBER_BLOCK);
        if last_number != self.last_number {
            transaction
                .prepare_cached("UPDATE server SET last_number = ?")?
                .execute([last_number])?;
        }
        transaction.commit()?;
        self.last_number = last_number;
        Ok(())
    }
}

/// The file gets its name only when it is whole, so an empty one is always damage.
fn create(folder: &Path, host: &Identity, now: Duration) -> Result<()> {
    let draft = folder.join("calls.new");
    for leftover in ["calls.new", "calls.new-journal", "calls.db-wal"] {
        drop(fs::remove_file(folder.join(leftover)));
    }
    let database = Connection::open(&draft)?;
    database.execute_batch(&format!(
        "BEGIN; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {TABLES}"
    ))?;
    let epoch = u64::try_from(now.as_micros())?;
    database.execute("INSERT INTO server VALUES (?, ?, 0)", params![host.as_str(), epoch])?;
    database.execute_batch("COMMIT")?;
    database.close().map_err(|(_, error)| error)?;
    Ok(fs::rename(draft, folder.join(FILE))?)
}

fn read(database: &Connection, host: &Identity) -> Result<Contents> {
    database.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    let pragma = |name| database.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    ensure!(pragma("application_id")? == APPLICATION_ID, "it is not a store of rwgate-pdpe");
    let format = pragma("user_version")?;
    ensure!(
        format == FORMAT,
        "it has format {format}, and this version reads {FORMAT}; run the newer one"
    );
    let verdict: String = database.query_one("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    ensure!(verdict == "ok", "it is damaged: {verdict}");
    let (owner, epoch, last_number): (String, u64, u64) =
        database.query_one("SELECT * FROM server", [], |row| row.try_into())?;
    let mut records = Vec::new();
    let mut select = database.prepare("SELECT number, record, crc32 FROM calls")?;
    for row in select.query_map([], |row| row.try_into())? {
        let (number, record, crc32): (u64, Vec<u8>, u32) = row?;
        ensure!(crc32fast::hash(&record) == crc32, "call {number} fails its checksum");
        records.push((number, record));
    }
    ensure!(
        records.is_empty() || host.as_str() == owner,
        "the gateways know its calls under the Origin-Host {}, so the server must keep that name",
        rwgate_text::escape(&owner)
    );
    Ok(Contents { epoch: Duration::from_micros(epoch), last_number, records })
}
