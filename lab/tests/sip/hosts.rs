//! Debian's `kamailio.cfg` on a host that is not between two networks.

use rwgate_lab::sip::{
    Kamailio,
    Party::{Alice, Bob},
    Place::{Access, Home, OtherHome},
    Setup,
};

use crate::{
    compare::compare,
    stock::{answered, hung_up},
};

#[test]
fn a_host_with_one_nic_relays_out_of_the_interface_that_media_came_in_by() {
    compare(
        &Setup { has_one_nic: true, options: &[], ..Setup::new(Kamailio::stock()) },
        &[
            ("from behind NAT", hung_up(answered(Home, Access), Alice)),
            ("to behind NAT", hung_up(answered(Access, Home), Bob)),
            ("both behind NAT", hung_up(answered(Home, OtherHome), Alice)),
        ],
    );
}
