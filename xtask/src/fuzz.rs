//! Placeholder.
pub(crate) fn run(_: &[String]) -> crate::shell::Result {
    Err("not written yet".into())
}
pub(crate) fn lint() -> crate::shell::Result {
    run(&[])
}
