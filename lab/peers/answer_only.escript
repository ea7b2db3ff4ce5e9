#!/usr/bin/env escript
%%! +sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false
%%
%% The benchmark's yardstick: a PE-PE on Erlang/OTP's diameter that decodes each PIR, answers 2001
%% and does nothing else. answer_only.escript DICTIONARY listens on 127.0.0.1:3868.

-module(answer_only).
-mode(compile).
-export([main/1, peer_up/3, peer_down/3, handle_request/3]).

-include_lib("diameter/include/diameter.hrl").

-define(ORIGIN, #{'Origin-Host' => <<"pe.lab.example">>, 'Origin-Realm' => <<"lab.example">>}).

main([Dictionary]) ->
    {ok, [Forms]} = diameter_make:codec(Dictionary, [return, forms]),
    {ok, rw, Code} = compile:forms(Forms),
    {module, rw} = code:load_binary(rw, Dictionary, Code),
    ok = diameter:start(),
    ok = diameter:start_service(pepe, maps:to_list(?ORIGIN) ++ service()),
    Socket = [{ip, {127, 0, 0, 1}}, {port, 3868}, {nodelay, true}],
    {ok, _} = diameter:add_transport(pepe, {listen, [{transport_config, Socket}]}),
    io:put_chars("listening\n"),
    timer:sleep(timer:minutes(30)).

service() ->
    [{'Vendor-Id', 11502},
     {'Product-Name', "Erlang/OTP"},
     {'Auth-Application-Id', [16777256]},
     {decode_format, map},
     {string_decode, false},
     {traffic_counters, false},
     {application, [{alias, rw}, {dictionary, rw}, {module, ?MODULE}]}].

peer_up(_, _, State) -> State.

peer_down(_, _, State) -> State.

handle_request(#diameter_packet{msg = ['PIR' | Request]}, _, _) ->
    Echo = maps:with(['Session-Id', 'PI-Request-Type', 'PI-Request-Number'], Request),
    {reply, ['PIA' | maps:merge(Echo, (?ORIGIN)#{'Result-Code' => [2001]})]}.
