//! Attaches the programs to interfaces, in a way that outlives the agent.
//!
//! Each attachment has an entry `KIND_IFINDEX` in the `links` folder: a pinned link, or an empty
//! folder for a clsact filter, which kernels before 6.6 need and which persists by itself.

use std::{
    ffi::CStr,
    fs, io,
    os::fd::{AsFd, BorrowedFd},
    path::PathBuf,
};

use aya::programs::{
    Link, ProgramInfo, SchedClassifier, TcAttachType,
    links::{FdLink, PinnedLink},
    tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle},
};
use rwgate_layout::Direction;
use serde::{Deserialize, Serialize};

use crate::{
    Attach, Error, Interface,
    error::During,
    kernel::{
        pins::Pins,
        programs::{self, Programs},
        sys,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// With TC behind it, for what XDP hands over.
    Xdp,
    Tc,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub name: String,
    pub index: u32,
    /// The direction of the packets that arrive there.
    pub direction: Direction,
    pub hook: Hook,
}

const XDP: &str = "xdp";
const TCX: &str = "tcx";
const CLSACT: &str = "clsact";
const CLSACT_PRIORITY: u16 = 1;
const CLSACT_HANDLE: TcHandle = TcHandle::new(0, 0x7277);

/// The hook that is tried first. On a virtual device XDP sees unfinished checksums, and its
/// redirects depend on how the other end is set up, so `auto` takes TC there.
pub fn planned_hook(attach: Attach, interface: &Interface) -> Hook {
    let is_nic =
        interface.mac.is_some() && matches!(interface.kind.as_deref(), None | Some("bond"));
    match attach {
        Attach::Xdp => Hook::Xdp,
        Attach::Auto if is_nic => Hook::Xdp,
        Attach::Auto | Attach::Tc => Hook::Tc,
    }
}

pub(crate) struct Links {
    folder: PathBuf,
    attachments: Vec<Attachment>,
}

fn name_of(index: u32) -> Option<String> {
    let mut name = [0_u8; libc::IF_NAMESIZE];
    // SAFETY: the buffer has the size that the call needs.
    let found = !unsafe { libc::if_indextoname(index, name.as_mut_ptr().cast()) }.is_null();
    Some(CStr::from_bytes_until_nul(&name).ok().filter(|_| found)?.to_str().ok()?.into())
}

fn clsact_filter(interface: &str) -> io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(
        interface,
        TcAttachType::Ingress,
        CLSACT_PRIORITY,
        CLSACT_HANDLE,
        None,
    )
}

impl Links {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self { folder, attachments: Vec::new() }
    }

    pub(crate) fn attachments(&self) -> &[Attachment] {
        &self.attachments
    }

    fn path(&self, kind: &str, index: u32) -> PathBuf {
        self.folder.join(format!("{kind}_{index}"))
    }

    fn entries(&self) -> Vec<(&'static str, u32)> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let parse = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let (kind, index) = name.to_str()?.split_once('_')?;
            Some((
                [XDP, TCX, CLSACT].into_iter().find(|&known| known == kind)?,
                index.parse().ok()?,
            ))
        };
        entries.filter_map(parse).collect()
    }

    /// Puts `programs` on every wanted interface, each in one atomic step, and then calls
    /// `publish`. If anything fails, the pinned programs are put back.
    pub(crate) fn swap(
        &mut self,
        wanted: &[(&Interface, Direction)],
        attach: Attach,
        programs: &mut Programs,
        pins: &Pins,
        publish: impl FnOnce(&Programs) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // The verifier has its say before any interface is touched.
        for &(interface, direction) in wanted {
            programs.tc(programs::tc_name(direction, interface.mac.is_some()))?;
            if planned_hook(attach, interface) == Hook::Xdp {
                programs.xdp(programs::xdp_name(direction))?;
            }
        }
        let before = self.entries();
        // An interface may be changing sides.
        let sides: Vec<_> = wanted
            .iter()
            .map(|&(interface, side)| self.side_of(interface, pins).unwrap_or(side))
            .collect();
        let swapped = wanted
            .iter()
            .try_for_each(|&(interface, direction)| {
                self.attach(interface, direction, attach, programs)
            })
            .and_then(|()| publish(programs));
        if swapped.is_err() {
            self.retain(|kind, index| before.contains(&(kind, index)))?;
            for (&(interface, _), direction) in wanted.iter().zip(sides) {
                if let Err(error) = self.put_back(interface, direction, pins, &before) {
                    tracing::error!(
                        interface = interface.name,
                        ?error,
                        "cannot put the old program back"
                    );
                }
            }
            return swapped;
        }
        self.drop_unwanted()
    }

    /// The direction of the pinned program that the interface's TC link runs.
    fn side_of(&self, interface: &Interface, pins: &Pins) -> Option<Direction> {
        let link = FdLink::from(PinnedLink::from_pin(self.path(TCX, interface.index)).ok()?);
        let running = link.info().ok()?.program_id();
        [Direction::Uplink, Direction::Downlink].into_iter().find(|&direction| {
            let pin = pins.path(programs::tc_name(direction, interface.mac.is_some()));
            ProgramInfo::from_pin(pin).is_ok_and(|program| program.id() == running)
        })
    }

    fn put_back(
        &self,
        interface: &Interface,
        direction: Direction,
        pins: &Pins,
        before: &[(&str, u32)],
    ) -> Result<(), Error> {
        let had = |kind| before.contains(&(kind, interface.index));
        if had(TCX) || had(CLSACT) {
            let pin = pins.path(programs::tc_name(direction, interface.mac.is_some()));
            self.set_tc(
                interface,
                &mut SchedClassifier::from_pin(pin).during("open the old program")?,
            )?;
        }
        if had(XDP) {
            let old = sys::pinned(&pins.path(programs::xdp_name(direction)))
                .during("open the old program")?;
            self.set_link(XDP, interface.index, old.as_fd()).during("swap the XDP program")?;
        }
        Ok(())
    }

    pub(crate) fn follow(
        &mut self,
        wanted: &[(&Interface, Direction)],
        attach: Attach,
        programs: &mut Programs,
    ) -> Vec<Error> {
        let is = |attachment: &Attachment, interface: &Interface, direction| {
            (attachment.index, attachment.direction) == (interface.index, direction)
                && attachment.name == interface.name
        };
        self.attachments.retain(|attachment| {
            wanted.iter().any(|&(interface, direction)| is(attachment, interface, direction))
        });
        let mut errors = Vec::new();
        // An interface may have gone and come back under its old index, which leaves a dead link.
        // Attaching again mends that, and changes nothing for a live one.
        for &(interface, direction) in wanted {
            let known =
                self.attachments.iter().any(|attachment| is(attachment, interface, direction));
            if !known || interface.is_new {
                errors.extend(self.attach(interface, direction, attach, programs).err());
            }
        }
        errors.extend(self.drop_unwanted().err());
        errors
    }

    fn drop_unwanted(&self) -> Result<(), Error> {
        let hooks: foldhash::HashMap<_, _> =
            self.attachments.iter().map(|at| (at.index, at.hook)).collect();
        self.retain(|kind, index| {
            hooks.get(&index).is_some_and(|&hook| kind != XDP || hook == Hook::Xdp)
        })
    }

    /// TC goes first, so that XDP never hands a packet over to nothing.
    fn attach(
        &mut self,
        interface: &Interface,
        direction: Direction,
        attach: Attach,
        programs: &mut Programs,
    ) -> Result<(), Error> {
        fs::create_dir_all(&self.folder).during("make the `links` folder")?;
        self.set_tc(
            interface,
            programs.tc(programs::tc_name(direction, interface.mac.is_some()))?,
        )?;
        self.attachments.retain(|attachment| attachment.index != interface.index);
        let mut attachment = Attachment {
            name: interface.name.clone(),
            index: interface.index,
            direction,
            hook: Hook::Tc,
        };
        let mut result = Ok(());
        if planned_hook(attach, interface) == Hook::Xdp {
            let program = programs.xdp(programs::xdp_name(direction))?.fd().during("load XDP")?;
            let attached = match interface.mac {
                Some(_) => self.set_link(XDP, interface.index, program.as_fd()),
                None => Err(io::Error::other("it is not Ethernet")),
            };
            match attached {
                Ok(()) => attachment.hook = Hook::Xdp,
                Err(reason) if attach == Attach::Xdp => {
                    result = Err(Error::NoXdp { interface: interface.name.clone(), reason });
                }
                Err(reason) => {
                    tracing::info!(interface = interface.name, %reason, "no XDP here, so using TC");
                }
            }
        }
        self.attachments.push(attachment);
        result
    }

    fn set_link(&self, kind: &str, index: u32, program: BorrowedFd) -> io::Result<()> {
        let path = self.path(kind, index);
        if path.exists() {
            match sys::update_link(sys::pinned(&path)?.as_fd(), program) {
                // Its interface is gone, and another has the index now.
                Err(error) if error.raw_os_error() == Some(libc::ENOLINK) => {
                    fs::remove_file(&path)?;
                }
                result => return result,
            }
        }
        let (hook, flags) = if kind == XDP {
            (sys::ATTACH_XDP, sys::XDP_DRIVER_MODE)
        } else {
            (sys::ATTACH_TCX_INGRESS, 0)
        };
        sys::pin(sys::create_link(program, index, hook, flags)?.as_fd(), &path)
    }

    fn set_tc(&self, interface: &Interface, program: &mut SchedClassifier) -> Result<(), Error> {
        let action = format!("attach to {:?}", interface.name);
        match self.set_link(TCX, interface.index, program.fd().during(&action)?.as_fd()) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
            result => return result.during(&action),
        }
        // It is an error for the qdisc to exist. Any other error shows again below.
        drop(tc::qdisc_add_clsact(&interface.name));
        fs::create_dir_all(self.path(CLSACT, interface.index)).during(&action)?;
        let options = NlOptions { priority: CLSACT_PRIORITY, handle: CLSACT_HANDLE, classid: None };
        let filter = clsact_filter(&interface.name).during(&action)?;
        let link = program
            .attach_to_link(filter)
            .or_else(|_| {
                program.attach_with_options(
                    &interface.name,
                    TcAttachType::Ingress,
                    TcAttachOptions::Netlink(options),
                )
            })
            .during(&action)?;
        // Dropping it would detach the filter.
        std::mem::forget(program.take_link(link).during(&action)?);
        Ok(())
    }

    /// Detaches every link that `keep` does not want.
    pub(crate) fn retain(&self, keep: impl Fn(&'static str, u32) -> bool) -> Result<(), Error> {
        for (kind, index) in self.entries().into_iter().filter(|&(kind, index)| !keep(kind, index))
        {
            let path = self.path(kind, index);
            let detached = if kind == CLSACT {
                // The filter is gone already if its interface is.
                drop(name_of(index).and_then(|name| clsact_filter(&name).ok()).map(Link::detach));
                fs::remove_dir(&path)
            } else {
                sys::pinned(&path)
                    .and_then(|link| sys::detach_link(link.as_fd()))
                    .and_then(|()| fs::remove_file(&path))
            };
            detached.during(format_args!("detach {}", path.display()))?;
        }
        Ok(())
    }
}
