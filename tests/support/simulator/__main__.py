import sys

from simulator.faults import Schedule

schedule = Schedule(int(sys.argv[1]), planned=len(sys.argv) > 2)
try:
    schedule.play()
finally:
    print(schedule.story())
