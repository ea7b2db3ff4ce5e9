//! The sessions on disk: one SQLite database in `state.dir`.
//!
//! The records are the engine's. Each has a checksum and the table has a count, since SQLite
//! notices neither a changed octet nor every lost page.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::{Connection, OpenFlags, params};
use rwgate_policy::Writes;

const FILE: &str = "sessions.db";
const FORMAT: u32 = 1;
/// "rwgt".
const APPLICATION_ID: u32 = 0x7277_6774;

const SCHEMA: &str = "
    CREATE TABLE sessions (key INTEGER PRIMARY KEY, record BLOB NOT NULL, crc32 INTEGER NOT NULL) STRICT;
    CREATE TABLE gateway (
        origin_state_id INTEGER NOT NULL,
        sessions INTEGER NOT NULL,
        record BLOB NOT NULL,
        crc32 INTEGER NOT NULL
    ) STRICT;";

pub(crate) struct Store {
    database: Connection,
    path: PathBuf,
    origin_state_id: u32,
    /// Why the last write failed, until one succeeds.
    fault: Option<String>,
    /// Dropped after the database is closed.
    folder: Folder,
}

pub(crate) struct Contents {
    pub(crate) meta: Option<Vec<u8>>,
    pub(crate) sessions: Vec<(u64, Vec<u8>)>,
}

/// `state.dir`, locked against a second agent.
pub(crate) struct Folder {
    path: PathBuf,
    lock: File,
    /// What a first start has made, and must remove if it fails.
    is_new: bool,
    has_new_store: bool,
}

impl Folder {
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        let is_new = !path.exists();
        let lock = fs::create_dir_all(path)
            .and_then(|()| File::open(path))
            .with_context(|| format!("cannot use the state folder {}", path.display()))?;
        ensure!(
            lock.try_lock().is_ok(),
            "another rwgate is running on {}; stop it first",
            path.display()
        );
        Ok(Self { path: path.into(), lock, is_new, has_new_store: false })
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.has_new_store {
            drop(fs::remove_file(self.path.join(FILE)));
        }
        if self.is_new {
            drop(fs::remove_dir(&self.path));
        }
    }
}

pub(crate) fn damaged(folder: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!(
        "the store {} cannot be read: {cause}. It is left as it is, and the kernel goes on enforcing. \
         Restore it from a backup, or move it away to start with no sessions",
        folder.join(FILE).display()
    )
}

/// Looks at the file's header, and changes nothing. Tells whether there is a store.
pub(crate) fn examine(folder: &Path) -> Result<bool> {
    let path = folder.join(FILE);
    let mut header = [0; 100];
    if !path.try_exists().with_context(|| format!("cannot look into {}", folder.display()))? {
        return Ok(false);
    }
    let mut file = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
    file.read_exact(&mut header).map_err(|_| damaged(folder, "it is cut short"))?;
    let word = |at: usize| {
        u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
    };
    if !header.starts_with(b"SQLite format 3\0") || word(68) != APPLICATION_ID {
        return Err(damaged(folder, "it is not an rwgate store"));
    }
    let format = word(60);
    ensure!(
        format == FORMAT,
        "the store {} has format {format}, and this version reads format {FORMAT}; run the newer rwgate",
        path.display()
    );
    Ok(true)
}

/// The file gets its name only when it is whole, so a short one is always damage.
fn create(folder: &Folder) -> Result<()> {
    let draft = folder.path.join("sessions.new");
    for leftover in ["sessions.new", "sessions.new-journal", "sessions.db-wal"]
        .map(|name| folder.path.join(name))
    {
        drop(fs::remove_file(leftover));
    }
    let database = Connection::open(&draft)?;
    database.execute_batch(&format!(
        "BEGIN; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
    ))?;
    // RFC 6733 section 8.16 wants a value that grows each time that the state is lost.
    let origin_state_id =
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() & 0xffff_ffff;
    database.execute("INSERT INTO gateway VALUES (?, 0, x'', 0)", [origin_state_id.max(1)])?;
    database.execute_batch("COMMIT")?;
    database.close().map_err(|(_, error)| error)?;
    fs::rename(draft, folder.path.join(FILE))?;
    Ok(folder.lock.sync_all()?)
}

fn checked(record: Vec<u8>, crc32: u32, what: impl FnOnce() -> String) -> Result<Vec<u8>> {
    ensure!(crc32fast::hash(&record) == crc32, "{} fails its checksum", what());
    Ok(record)
}

fn read(database: &Connection) -> Result<(u32, Contents)> {
    // Exclusive locking spares the shared-memory file. FULL syncs the log at every commit.
    database.execute_batch(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL",
    )?;
    let (origin_state_id, count, meta, crc32): (u32, usize, _, _) = database.query_one(
        "SELECT origin_state_id, sessions, record, crc32 FROM gateway",
        [],
        |row| row.try_into(),
    )?;
    let meta = checked(meta, crc32, || "the gateway's record".into())?;
    let mut sessions = Vec::new();
    let mut query = database.prepare("SELECT key, record, crc32 FROM sessions")?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        let (key, record, crc32) = row.try_into()?;
        sessions.push((key, checked(record, crc32, || format!("session {key}"))?));
    }
    ensure!(
        sessions.len() == count,
        "it holds {} sessions and should hold {count}",
        sessions.len()
    );
    Ok((origin_state_id, Contents { meta: Some(meta).filter(|meta| !meta.is_empty()), sessions }))
}

impl Store {
    pub(crate) fn open(mut folder: Folder) -> Result<(Self, Contents)> {
        let path = folder.path.join(FILE);
        if !examine(&folder.path)? {
            create(&folder)
                .with_context(|| format!("cannot create the store {}", path.display()))?;
            folder.has_new_store = true;
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let database = Connection::open_with_flags(&path, flags)
            .with_context(|| format!("cannot open {}", path.display()))?;
        if database.is_readonly("main")? {
            bail!(
                "cannot write to {}; it belongs to another user, or the disk is read-only",
                path.display()
            );
        }
        // Closing would otherwise fold the log into a file that may be damaged.
        let keep_log = rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
        database.set_db_config(keep_log, true)?;
        let (origin_state_id, contents) =
            read(&database).map_err(|error| damaged(&folder.path, error))?;
        database.set_db_config(keep_log, false)?;
        Ok((Self { database, path, origin_state_id, fault: None, folder }, contents))
    }

    /// The start has succeeded, so a new store stays. Tells whether it is new.
    pub(crate) fn keep(&mut self) -> bool {
        self.folder.is_new = false;
        std::mem::take(&mut self.folder.has_new_store)
    }

    pub(crate) fn origin_state_id(&self) -> u32 {
        self.origin_state_id
    }

    pub(crate) fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// Returns once the writes are durable. After an error none of them is stored.
    pub(crate) fn write(&mut self, writes: &Writes) -> Result<(), String> {
        let written =
            self.transact(writes).map_err(|error| format!("{}: {error}", self.path.display()));
        self.fault = written.clone().err();
        written
    }

    /// Finds out whether a disk that failed works again.
    pub(crate) fn probe(&mut self) {
        // Rewriting the same value would write no page.
        let rewrite = "BEGIN; UPDATE gateway SET rowid = 3 - rowid; COMMIT";
        if self.fault.is_some() && self.database.execute_batch(rewrite).is_ok() {
            self.fault = None;
        } else if !self.database.is_autocommit() {
            drop(self.database.execute_batch("ROLLBACK"));
        }
    }

    fn transact(&mut self, writes: &Writes) -> rusqlite::Result<()> {
        let transaction = self.database.transaction()?;
        {
            let mut insert =
                transaction.prepare_cached("INSERT OR IGNORE INTO sessions VALUES (?1, ?2, ?3)")?;
            let mut update = transaction
                .prepare_cached("UPDATE sessions SET record = ?2, crc32 = ?3 WHERE key = ?1")?;
            let mut delete = transaction.prepare_cached("DELETE FROM sessions WHERE key = ?")?;
            let mut added = 0;
            let mut removed = 0;
            for &(key, record) in &writes.sessions {
                let Some(record) = record else {
                    removed += delete.execute([key])?;
                    continue;
                };
                let row = params![key, record, crc32fast::hash(record)];
                match insert.execute(row)? {
                    0 => drop(update.execute(row)?),
                    rows => added += rows,
                }
            }
            let meta = writes.meta.as_deref();
            transaction
                .prepare_cached(
                    "UPDATE gateway SET sessions = sessions + ?1 - ?2, \
                     record = coalesce(?3, record), crc32 = coalesce(?4, crc32)",
                )?
                .execute(params![added, removed, meta, meta.map(crc32fast::hash)])?;
        }
        transaction.commit()
    }
}
