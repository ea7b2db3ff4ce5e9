use std::path::PathBuf;

use rwgate_diameter::TlsFiles;

#[derive(clap::Args)]
pub(super) struct Tls {
    /// Our certificate chain for tls://, as PEM
    #[arg(long = "tls-certificate", value_name = "FILE", requires_all = ["key", "ca"])]
    certificate: Option<PathBuf>,
    /// Its private key
    #[arg(long = "tls-key", value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The authorities that a peer's certificate must come from
    #[arg(long = "tls-ca", value_name = "FILE", requires = "certificate")]
    ca: Option<PathBuf>,
}

impl Tls {
    pub(super) fn files(self) -> Option<TlsFiles> {
        Some(TlsFiles { certificate: self.certificate?, key: self.key?, ca: self.ca? })
    }
}
