//! One TCP connection whose sender never runs out of data.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use rwgate_lab::{Namespace, PATIENCE};
use socket2::{Domain, Socket, Type};

pub(crate) struct Transfer {
    sender: TcpStream,
    receiver: TcpStream,
}

impl Transfer {
    /// The receiver listens on `address`.
    pub(crate) fn connect(
        from: &Namespace,
        to: &Namespace,
        address: SocketAddr,
        congestion_control: &str,
    ) -> Self {
        let listener = to.run(|| TcpListener::bind(address)).unwrap();
        let socket =
            from.run(|| Socket::new(Domain::for_address(address), Type::STREAM, None)).unwrap();
        socket.set_tcp_congestion(congestion_control.as_bytes()).unwrap();
        socket.connect_timeout(&address.into(), PATIENCE).unwrap();
        // Closing then discards what is unsent, which would otherwise go on using the rate.
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        let tick = Some(Duration::from_millis(20));
        socket.set_write_timeout(tick).unwrap();
        let receiver = listener.accept().unwrap().0;
        receiver.set_read_timeout(tick).unwrap();
        Self { sender: socket.into(), receiver }
    }

    /// Returns the payload's bits a second, from the first octet sent.
    pub(crate) fn run(self, length: Duration) -> f64 {
        let done = AtomicBool::new(false);
        let start = Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| {
                let data = vec![0; 1 << 17];
                while !done.load(Ordering::Relaxed) {
                    // It times out whenever the window is full.
                    _ = (&self.sender).write(&data);
                }
            });
            let mut buffer = vec![0; 1 << 20];
            let mut octets = 0.0;
            while start.elapsed() < length {
                let read = (&self.receiver).read(&mut buffer).unwrap_or(0);
                octets += f64::from(u32::try_from(read).unwrap());
            }
            done.store(true, Ordering::Relaxed);
            octets * 8.0 / start.elapsed().as_secs_f64()
        })
    }
}
