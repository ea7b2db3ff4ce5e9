//! Listeners with a limit on their connections, and the client's end of a control socket.

use std::{
    fs, io, net::SocketAddr, os::unix::fs::FileTypeExt, path::Path, sync::Arc, time::Duration,
};

use axum::Router;
use hyper::{body::Body, client::conn::http1::SendRequest};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener, UnixStream},
    sync::Semaphore,
};

/// On each listener. Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 256;
const BACKLOG: i32 = 128;
/// An idle connection is closed after this long.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// A `program` that was killed leaves its socket behind.
pub fn remove_stale(socket: &Path, program: &str) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(socket) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("it exists and is not a socket"));
    }
    if std::os::unix::net::UnixStream::connect(socket).is_ok() {
        return Err(io::Error::other(format!("another {program} is listening there")));
    }
    fs::remove_file(socket)
}

/// The address need not be the host's yet.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // The kernel applies this option to IPv6 too.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

pub fn serve_unix(listener: UnixListener, routes: Router) {
    let listener = Arc::new(listener);
    let accept = move || {
        let listener = listener.clone();
        async move { Ok(listener.accept().await?.0) }
    };
    tokio::spawn(serve(accept, routes));
}

pub fn serve_tcp(listener: TcpListener, routes: Router) {
    let listener = Arc::new(listener);
    let accept = move || {
        let listener = listener.clone();
        async move { Ok(listener.accept().await?.0) }
    };
    tokio::spawn(serve(accept, routes));
}

/// Speaks HTTP on a connection to a control socket.
pub async fn connect<B>(stream: UnixStream) -> hyper::Result<SendRequest<B>>
where
    B: Body<Data: Send, Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let (sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// `axum::serve` has neither a limit on connections nor a timeout.
async fn serve<S, F>(accept: impl Fn() -> F, routes: Router)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    F: Future<Output = io::Result<S>>,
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
