#!/usr/bin/env escript
%%! +S 1 +sbwt none
%% An application function on Erlang/OTP's Diameter. It sends each `{Command, Avps}.` of its standard
%% input, and prints what it receives as JSON, one message to a line.
-module(application_function).
-mode(compile).
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(GQ, 16777222).
-define(ORIGIN, #{'Origin-Host' => "af.lab.example", 'Origin-Realm' => "lab.example"}).

main([Dictionary, Port]) ->
    code:lib_dir(diameter) =:= {error, bad_name}
        andalso error("CANNOT RUN: erlang-diameter is missing; `cargo xtask setup` installs it"),
    {ok, [Forms]} = diameter_make:codec(Dictionary, [return, forms]),
    {ok, gq, Beam} = compile:forms(Forms, []),
    {module, gq} = code:load_binary(gq, Dictionary, Beam),
    ok = diameter:start(),
    ok = diameter:start_service(af, maps:to_list(?ORIGIN) ++ [
        {'Vendor-Id', 0}, {'Product-Name', "erlang-af"}, {'Supported-Vendor-Id', [10415, 13019]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?GQ]}]]},
        {decode_format, map}, {string_decode, false},
        {application, [{alias, common}, {dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, gq}, {dictionary, gq}, {module, ?MODULE}, {answer_errors, callback},
                       {request_errors, callback}]}]),
    true = diameter:subscribe(af),
    {ok, _} = diameter:add_transport(af, {connect, [
        {transport_module, diameter_tcp},
        {transport_config, [{raddr, {127, 0, 0, 1}}, {rport, list_to_integer(Port)}]}]}),
    receive {diameter_event, af, Info} when element(1, Info) =:= up -> io:format("connected~n") end,
    serve().

serve() ->
    case io:read("") of
        {ok, {Command, Avps}} ->
            Envelope = ?ORIGIN#{'Auth-Application-Id' => ?GQ, 'Destination-Realm' => "lab.example"},
            ok = diameter:call(af, gq, [Command | maps:merge(Envelope, Avps)], [{timeout, 30000}]),
            serve();
        eof -> ok
    end.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_error(Reason, _, _, _) -> {error, Reason}.
handle_answer(Packet, _, _, _) -> show(Packet), ok.

handle_request(Packet, _, _) ->
    [Command | #{'Session-Id' := Session}] = show(Packet),
    Answer = case Command of 'RAR' -> 'RAA'; 'ASR' -> 'ASA' end,
    {reply, [Answer | ?ORIGIN#{'Session-Id' => Session, 'Result-Code' => [2001]}]}.

%% The fields of #diameter_packet{}, whose header file is packaged apart.
show({diameter_packet, _Header, _Avps, [Command | Avps] = Message, _Bin, Errors, _Data}) ->
    Shown = maps:remove('Failed-AVP', Avps#{command => Command, errors => Errors}),
    io:format("~s~n", [json(Shown)]),
    Message.

json(Map) when is_map(Map) ->
    ["{", lists:join(",", [[json(K), ":", json(V)] || {K, V} <- maps:to_list(Map)]), "}"];
json(List) when is_list(List) -> ["[", lists:join(",", [json(It) || It <- List]), "]"];
json(Tuple) when is_tuple(Tuple) -> json(tuple_to_list(Tuple));
json(Number) when is_integer(Number) -> integer_to_list(Number);
json(Atom) when is_atom(Atom) -> json(atom_to_binary(Atom));
json(Octets) when is_binary(Octets) -> [$", [character(It) || <<It>> <= Octets], $"].

character(It) when It < 32; It > 126; It =:= $"; It =:= $\\ -> io_lib:format("\\u~4.16.0b", [It]);
character(It) -> It.
