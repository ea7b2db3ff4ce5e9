//! A certificate authority for one test.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rwgate_diameter::TlsFiles;
use tempfile::TempDir;

pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self { issuer, folder: TempDir::new().unwrap() }
    }

    pub(crate) fn issue(&self, host: &str) -> TlsFiles {
        self.issue_until(host, 2999)
    }

    pub(crate) fn issue_until(&self, host: &str, year: i32) -> TlsFiles {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, host);
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let write = |kind: &str, pem: String| {
            let path = self.folder.path().join(format!("{host}-{year}.{kind}"));
            fs::write(&path, pem).unwrap();
            path
        };
        TlsFiles {
            certificate: write("crt", params.signed_by(&key, &self.issuer).unwrap().pem()),
            key: write("key", key.serialize_pem()),
            ca: write("ca", self.issuer.pem()),
        }
    }
}
