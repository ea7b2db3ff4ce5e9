//! HTTP: the control API on a Unix socket, and metrics and health on TCP.

pub(crate) mod client;
pub(crate) mod metrics;
mod routes;
pub(crate) mod types;

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use axum::Router;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::Semaphore,
};

use crate::{config::ControlSection, daemon::Handle};

/// On each listener. Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 256;
const BACKLOG: i32 = 128;
/// An idle connection is closed after this long.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Listeners {
    control: Option<UnixListener>,
    metrics: Option<TcpListener>,
    socket: PathBuf,
    made_folder: Option<PathBuf>,
}

/// An agent that was killed leaves its socket behind.
fn remove_stale(socket: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(socket) else { return Ok(()) };
    ensure!(found.file_type().is_socket(), "it exists and is not a socket");
    ensure!(
        std::os::unix::net::UnixStream::connect(socket).is_err(),
        "another rwgate is listening there"
    );
    Ok(fs::remove_file(socket)?)
}

/// The address need not be the host's yet.
fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // The kernel applies this option to IPv6 too.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

impl Listeners {
    pub(crate) fn bind(section: &ControlSection) -> Result<Self> {
        let metrics = section.metrics.map(|address| {
            listen(address).with_context(|| format!("cannot serve metrics on {address}"))
        });
        let group = section.group.as_deref().map(|name| {
            let group = nix::unistd::Group::from_name(name).ok().flatten();
            group
                .map(|group| group.gid.as_raw())
                .with_context(|| format!("control.group: there is no group {name:?}"))
        });
        let metrics = metrics.transpose()?;
        let group = group.transpose()?;
        let socket = &section.socket;
        Self::bind_control(socket, group, metrics)
            .with_context(|| format!("cannot listen on {}", socket.display()))
    }

    fn bind_control(
        socket: &Path,
        group: Option<u32>,
        metrics: Option<TcpListener>,
    ) -> Result<Self> {
        remove_stale(socket)?;
        let made_folder = socket.parent().filter(|folder| !folder.exists()).map(PathBuf::from);
        if let Some(folder) = &made_folder {
            fs::create_dir_all(folder)?;
            fs::set_permissions(folder, fs::Permissions::from_mode(0o755))?;
        }
        // The umask keeps everyone else out until the group is right.
        let listeners = Self {
            control: Some(UnixListener::bind(socket)?),
            metrics,
            socket: socket.into(),
            made_folder,
        };
        std::os::unix::fs::chown(socket, None, group)
            .context("the agent is not a member of control.group")?;
        fs::set_permissions(socket, fs::Permissions::from_mode(0o660))?;
        Ok(listeners)
    }

    pub(crate) fn serve(&mut self, daemon: &Handle) {
        if let Some(listener) = self.control.take().map(Arc::new) {
            let accept = move || {
                let listener = listener.clone();
                async move { Ok(listener.accept().await?.0) }
            };
            tokio::spawn(serve(accept, routes::control(daemon.clone())));
        }
        if let Some(listener) = self.metrics.take().map(Arc::new) {
            let accept = move || {
                let listener = listener.clone();
                async move { Ok(listener.accept().await?.0) }
            };
            tokio::spawn(serve(accept, routes::monitoring().with_state(daemon.clone())));
        }
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.socket));
        drop(self.made_folder.as_ref().map(fs::remove_dir));
    }
}

/// `axum::serve` has neither a limit on connections nor a timeout.
async fn serve<S, F>(accept: impl Fn() -> F, routes: Router)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    F: Future<Output = std::io::Result<S>>,
{
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let stream = match accept().await {
            Ok(stream) => TokioIo::new(stream),
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let service = TowerToHyperService::new(routes.clone());
        tokio::spawn(async move {
            let mut http = hyper::server::conn::http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(64 << 10);
            // A client that breaks off concerns no one else.
            drop(http.serve_connection(stream, service).await);
            drop(place);
        });
    }
}
