//! What can go wrong between the agent and the kernel.

use std::{error::Error as StdError, io, path::PathBuf};

use rwgate_policy::enforce::EnforceError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no interface {0:?}; `ip link` lists them")]
    NoInterface(String),
    #[error("interface {0:?} is listed as both access and core")]
    BothSides(String),
    #[error(
        "interfaces {0:?} and {1:?} are both listed, so the VLAN's packets would be judged twice"
    )]
    Stacked(String, String),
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
