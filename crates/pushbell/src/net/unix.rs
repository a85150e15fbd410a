//! `--listen unix:PATH`.

pub(crate) use self::platform::{UnixSocket, UnixStream};

#[cfg(unix)]
mod platform {
    use std::fs::{self, Permissions};
    use std::io::{self, ErrorKind};
    use std::os::unix::fs::{FileTypeExt, PermissionsExt};
    use std::path::{Path, PathBuf};

    use tokio::net::UnixListener;
    pub(crate) use tokio::net::UnixStream;

    /// Its file is removed when it is dropped.
    pub(crate) struct UnixSocket(UnixListener, PathBuf);

    impl UnixSocket {
        pub(crate) fn bind(path: &Path, backlog: u32) -> io::Result<Self> {
            remove_if_stale(path)?;
            let socket = tokio::net::UnixSocket::new_stream()?;
            socket.bind(path)?;
            // Any local user may connect, as with a loopback port, so that a proxy can. The folder's
            // permissions restrict access.
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            Ok(Self(socket.listen(backlog)?, path.to_owned()))
        }

        pub(crate) async fn accept(&self) -> io::Result<UnixStream> {
            Ok(self.0.accept().await?.0)
        }
    }

    impl Drop for UnixSocket {
        fn drop(&mut self) {
            let _ = fs::remove_file(&self.1);
        }
    }

    /// A server that was killed leaves its socket behind.
    fn remove_if_stale(path: &Path) -> io::Result<()> {
        let Ok(found) = fs::symlink_metadata(path) else {
            return Ok(());
        };
        if !found.file_type().is_socket() {
            return Err(io::Error::other("something that is no socket is there"));
        }
        match std::os::unix::net::UnixStream::connect(path) {
            Ok(_) => Err(io::Error::other("another server is listening there")),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
            Err(error) => Err(error),
        }
    }
}

#[cfg(not(unix))]
mod platform {
    use std::io;
    use std::path::Path;

    pub(crate) type UnixStream = tokio::net::TcpStream;

    pub(crate) enum UnixSocket {}

    impl UnixSocket {
        pub(crate) fn bind(_: &Path, _: u32) -> io::Result<Self> {
            Err(io::Error::other("this system has no Unix sockets"))
        }

        pub(crate) async fn accept(&self) -> io::Result<UnixStream> {
            match *self {}
        }
    }
}
