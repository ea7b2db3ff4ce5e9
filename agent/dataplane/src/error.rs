//! What can go wrong between the agent and the kernel.

use std::{error::Error as StdError, io, path::PathBuf};

use rwgate_policy::enforce::EnforceError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("interface {0:?} is listed as both access and core")]
    BothSides(String),
    #[error(
        "interfaces {0:?} and {1:?} are both listed, so the VLAN's packets would be judged twice"
    )]
    Stacked(String, String),
    #[error(
        "interface {1:?} is stacked on {0:?}, which is on the other side, so its packets would be \
         judged as both uplink and downlink"
    )]
    StackedAcrossSides(String, String),
    #[error(
        "{other} runs before rwgate on {interface:?}, and can let packets past it; give that \
         filter a priority of 2 or more"
    )]
    Behind { interface: String, other: String },
    #[error(
        "the XDP program is still on {interface:?}, whose driver does not give it up at MTU {mtu}; \
         lower the MTU to 1500 with `ip link set`, try again, and then raise it"
    )]
    XdpStuck { interface: String, mtu: u32 },
    #[error("{0} is not on a BPF file system; mount one with `mount -t bpf bpf /sys/fs/bpf`")]
    NotBpffs(PathBuf),
    #[error("another rwgate is using {0}")]
    Locked(PathBuf),
    #[error(
        "cannot {0}: not permitted; run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN"
    )]
    Privileges(String),
    #[error(
        "cannot attach XDP to {interface:?}: {reason}; `attach = \"tc\"` works on any interface"
    )]
    NoXdp { interface: String, reason: io::Error },
    #[error("the stored sessions do not fit: {0}")]
    DoesNotFit(#[from] EnforceError),
    #[error("cannot {action}")]
    Kernel { action: String, source: Box<dyn StdError + Send + Sync> },
}

impl Error {
    fn causes(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        std::iter::successors(Some(self as &dyn StdError), |&error| error.source())
    }

    pub(crate) fn with_causes(&self) -> String {
        self.causes().map(ToString::to_string).collect::<Vec<_>>().join(": ")
    }

    fn io(&self) -> Option<&io::Error> {
        match self {
            Self::NoXdp { reason, .. } => Some(reason),
            _ => self.causes().find_map(|cause| cause.downcast_ref()),
        }
    }

    pub(crate) fn is_interface_gone(&self) -> bool {
        self.io().is_some_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    }

    /// Someone else's filter or qdisc has the place. That is no reason to leave the other
    /// interfaces without programs.
    pub(crate) fn is_in_the_way(&self) -> bool {
        match self {
            Self::Behind { .. } => true,
            Self::Kernel { .. } => {
                self.io().is_some_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
            }
            _ => false,
        }
    }
}

/// Says what was being done when the kernel refused.
pub(crate) trait During<T> {
    fn during(self, action: impl std::fmt::Display) -> Result<T, Error>;
}

impl<T, E: StdError + Send + Sync + 'static> During<T> for Result<T, E> {
    fn during(self, action: impl std::fmt::Display) -> Result<T, Error> {
        self.map_err(|error| {
            let mut causes =
                std::iter::successors(Some(&error as &dyn StdError), |&error| error.source());
            let code = causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
            match code {
                Some(libc::EPERM) => Error::Privileges(action.to_string()),
                _ => Error::Kernel { action: action.to_string(), source: Box::new(error) },
            }
        })
    }
}
