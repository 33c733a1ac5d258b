# python -m torch_engsf.offline. --help describes every key.
defaults:
  - _self_
  - filter: letkf
  - override hydra/job_logging: stdout

files: null
field: null
out: null
members: null
record: null
grid: null

data:  # options of read_observations on a file's spelling may be added, as in +data.decimal=comma
  path: null
  field: null
  station: null
  time: null
  lat: null
  lon: null
  level: null
  values: null
  sd: null
  fill_value: null
  missing_sd: null
  duplicates: null
time: auto
window: 0
outliers: null
withhold: null

prior_inflation: 1.0
bounds: null
carry: null
seed: 0

device: auto
dtype: auto
figure: true
chosen: {filter: null}  # no filter has tuned settings here

hydra:
  output_subdir: null
  job_logging:
    root:
      level: WARNING
  job:
    name: torch-engsf-offline
    chdir: false
  run:
    dir: .
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_offline
    subdir: ${hydra.job.num}
  help:
    template: |
      Correct an ensemble of NetCDF files with a table of stations' readings.

      Usage: python -m torch_engsf.offline files='in/*.nc' field=sst data.path=buoys.csv \
                 filter.radius=800 outliers=3 out=FOLDER

      The members
        files='in/*.nc'          a pattern or a list, with one file for each member
        field=[temp,salt]        the variables to analyse; GROUP/NAME for one in a group
        out=FOLDER               gets each file under its own name, and the folder report/
        members=40               how many files there must be
        record=-1                which time to analyse, in files that hold several
        grid=grid.nc             the latitudes and longitudes, for files that lack them

      The readings: a row for each, with station, time, lat, lon, any depth, value and sd
        data.path=buoys.csv      the table
        data.values=NAME         a column with an unusual name; likewise station, time, lat, lon,
                                 level and sd. data.level and data.sd may be numbers
        data.field=temp          which of several fields the values are of; or give the table a
                                 column for each, or a column variable that names one in each row
        time=2024-03-01T06:00    which rows to use: auto for the files' time, or all
        window=3                 also those up to so many hours before and after
        outliers=3               the most predicted sds that a reading may count for
        withhold=[A12,B7]        stations to score and not to use, or a share of them such as 0.2

      The analysis
        filter=local_engsf       letkf, local_engsf, enkf, ensrf, etkf, engsf or sir
        filter.radius=[800,50]   in km, or horizontal and vertical; or auto
        filter.block=100         cells that share one analysis; radius / 4 or more on a large grid
        prior_inflation=1.05     widens the members before the update, where a reading reaches
        filter.inflation=1.05    and after it; or adaptive
        carry=carry.json         keeps what adapts from one call to the next
        bounds=[0,1]             limits on the fields, or by field as in '+bounds={ice:[0,1]}'
        seed=0 device=auto dtype=auto figure=true

      --cfg job --resolve prints every key's value.
