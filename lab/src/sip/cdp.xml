<?xml version="1.0" encoding="UTF-8"?>
<!-- Kamailio finds a Diameter peer only by resolving its name, so the policy server is "localhost". -->
<DiameterPeer FQDN="pcscf.lab.example" Realm="lab.example" Vendor_Id="10415" Product_Name="Kamailio"
    Tc="2" Workers="1" QueueLength="16" TransactionTimeout="30" AcceptUnknownPeers="0"
    SessionsHashSize="16" DefaultAuthSessionTimeout="7200" MaxAuthSessionTimeout="7200">
  <Peer FQDN="localhost" Realm="lab.example" port="3870"/>
  <Auth id="16777236" vendor="10415"/>
  <Auth id="16777236" vendor="0"/>
  <DefaultRoute FQDN="localhost" metric="1"/>
</DiameterPeer>
