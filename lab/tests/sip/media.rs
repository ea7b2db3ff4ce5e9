//! Other media than plain audio, through Debian's `kamailio.cfg`.

use rwgate_lab::sip::{
    Flow,
    Party::{Alice, Bob},
    Path,
    Place::{Core, Home},
    Script, Sdp,
};

use crate::{
    differences::Difference,
    phase::{AUDIO, Phase},
    stock::{answered, compare_stock, hung_up},
};

const UFRAG: &str = "a=ice-ufrag:8hhY";

pub(crate) fn with_ice() -> Sdp {
    Sdp::audio()
        .line(UFRAG)
        .line("a=ice-pwd:asd88fgpdd777uzjYhagZg")
        .line("a=candidate:1 1 UDP 2130706431 [media_ip] 9000 typ host")
        .line("a=candidate:1 2 UDP 2130706430 [media_ip] 9001 typ host")
}

#[test]
fn a_call_switches_to_fax_and_back_and_carries_video() {
    let faxing = Phase::new("fax", Path::both_ways(Bob, &[Flow::Fax]))
        .sdp_has(Alice, " udptl t38\r\n")
        .sdp_has(Alice, "a=T38MaxBitRate:14400");
    let fax = answered(Home, Core)
        .reinvite(Bob, Sdp::fax(), Sdp::fax())
        .pause(faxing)
        .reinvite(Bob, Sdp::audio(), Sdp::audio())
        .pause(Phase::talking("audio again").but(Difference::SlowToLatchAgain, Phase::after_a_gap));
    let with_video = || Sdp::audio().and_video();
    let seeing = || {
        let flows = [AUDIO, &[Flow::Video, Flow::VideoRtcp]].concat();
        Phase::new("with video", Path::both_ways(Bob, &flows)).sdp_has(Bob, "a=rtpmap:96 VP8/90000")
    };
    let video = Script::new(Home, Core).invite(with_video()).accept(with_video()).pause(seeing());
    let added = answered(Home, Core).reinvite(Bob, with_video(), with_video()).pause(seeing());
    compare_stock(&[
        ("T.38", hung_up(fax, Alice)),
        ("audio and video", hung_up(video, Alice)),
        ("video added", hung_up(added, Alice)),
    ]);
}

#[test]
fn the_phones_own_srtp_keys_and_ice_credentials_reach_each_other() {
    const ALICES_KEY: &str =
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:YWxpY2UncyBrZXkgYW5kIHNhbHQsIDMwIGxvbmcu";
    const BOBS_KEY: &str =
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:Ym9iJ3Mga2V5IGFuZCBoaXMgc2FsdCwgdGhpcnR5";
    let secure = Phase::talking("answered")
        .sdp_has(Bob, ALICES_KEY)
        .sdp_has(Alice, BOBS_KEY)
        .sdp_lacks(Bob, "a=crypto:2")
        .sdp_lacks(Bob, "a=fingerprint")
        .but(Difference::AddsToSrtp, |phase| {
            phase.sdp_has(Bob, "a=crypto:2").sdp_has(Bob, "a=fingerprint")
        })
        .but(Difference::ChecksSrtcp, |phase| phase.passing(Path::both_ways(Bob, &[Flow::Audio])));
    let secure = Script::new(Home, Core)
        .invite(Sdp::secure_audio().line(ALICES_KEY))
        .accept(Sdp::secure_audio().line(BOBS_KEY))
        .pause(secure);
    let ice = Phase::talking("answered")
        .sdp_has(Bob, "a=candidate")
        .sdp_lacks(Bob, "192.168.1.2")
        .sdp_has(Bob, UFRAG)
        .but(Difference::EndsIce, |phase| phase.sdp_lacks(Bob, UFRAG));
    let ice = Script::new(Home, Core).invite(with_ice()).accept(with_ice()).pause(ice);
    compare_stock(&[("SRTP", hung_up(secure, Alice)), ("ICE", hung_up(ice, Alice))]);
}
