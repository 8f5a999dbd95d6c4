-- A store as release 1.0 wrote it. Every later release must open it.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE saved (owner TEXT PRIMARY KEY, state TEXT NOT NULL, crc INTEGER NOT NULL, time REAL);
INSERT INTO "saved" VALUES('m1','{"settings": {"DESC": {"value": "slit", "configured": [null]}, "OFF": {"value": 2.5, "configured": [null]}, "VELO": {"value": 1.5, "configured": [2.0, null]}, "ACCS": {"value": 15.0, "configured": [null, 0.1]}, "microsteps": {"value": 4, "configured": [null]}}, "position": {"steps": 1250, "moving": false, "doubt": "", "homed": false, "microsteps": 4, "imported": false}, "step_size": 0.001, "imported_dial": null}',3227939214,1.79782686897900056835e+09);
COMMIT;
