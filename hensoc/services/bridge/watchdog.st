(* The control system's side of hensoc bridge. Call it once a scan, at least twice as often as the bridge scans.

   Keep each handle's working setpoint apart from the node that the bridge writes, and add for each:

       IF watch.take AND remote THEN working := from_bridge; END_IF;
       IF NOT (watch.in_control AND remote) THEN from_bridge := working; END_IF;

   and once:

       IF watch.withdraw THEN request := 1; END_IF;

   A setpoint is then taken only from a completed cycle, so half a split never reaches the valves. When the bridge
   fails, each controller goes on at its last working setpoint. *)
FUNCTION_BLOCK HENSOC_WATCHDOG
VAR_INPUT
    request : INT; (* the operator's: 0 OFF, 1 ADVISORY, 2 ON *)
    mode : INT; (* the bridge's actual mode *)
    counter : INT; (* the bridge's watchdog counter *)
    elapsed : LREAL; (* seconds since the last call *)
    timeout : LREAL; (* seconds: timing.watchdog of the bridge file *)
END_VAR
VAR_OUTPUT
    heartbeat : INT; (* for the bridge to read *)
    alive : BOOL; (* the counter has advanced within the timeout; alarm on FALSE *)
    in_control : BOOL;
    take : BOOL; (* a cycle was completed in ON *)
    withdraw : BOOL; (* ON was lost or refused, so it needs a fresh request *)
END_VAR
VAR
    started : BOOL;
    advanced : BOOL;
    was_in_control : BOOL;
    last_counter : INT;
    counted : INT;
    time_left : LREAL;
    waited : LREAL;
END_VAR
heartbeat := heartbeat + 1;
IF heartbeat > 30000 THEN
    heartbeat := 1;
END_IF;

(* It counts from 1 to 30000. A jump, as when a gateway restarts with old values, is no completed cycle. *)
counted := counter - last_counter;
IF counted < 0 THEN
    counted := counted + 30000;
END_IF;
advanced := started AND (counter > 0) AND (counted > 0) AND (counted <= 10);
started := TRUE;
last_counter := counter;
IF advanced THEN
    time_left := timeout;
ELSE
    time_left := MAX(time_left - elapsed, 0.0);
END_IF;
alive := time_left > 0.0;

was_in_control := in_control;
in_control := alive AND (request = 2) AND (mode = 2) AND NOT withdraw;
take := in_control AND advanced;
IF request <> 2 THEN
    withdraw := FALSE;
    waited := 0.0;
ELSIF NOT in_control THEN
    waited := waited + elapsed;
    withdraw := withdraw OR was_in_control OR (waited >= timeout) OR NOT alive;
END_IF;
END_FUNCTION_BLOCK
