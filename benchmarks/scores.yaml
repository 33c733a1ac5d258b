# The tables of docs/scores.md, which scores.py runs and writes.
#
# A table has `overrides` for all its rows, text `about` it, and perhaps a `figure` before it and
# text `after` it. A row has a `filter` and `members`, and perhaps DAPPER's method (`peer`) with
# its `published` RMSE, a `batch` other than 16, filter `settings`, and other `overrides`.
# A row with a radius is also run untuned, unless `is_tuned` is false. A table that the adaptive
# rules were not fitted on `is_held_back`.
introduction: |-
  Each score is the analysis RMSE after the burn-in: the mean over seeds, ± half
  of its 95% confidence interval. No seed is left out. "Worst" is the largest seed's RMSE over the
  median, which shows a filter that sometimes loses track. "Spread" is the ensemble's standard
  deviation over the RMSE, which is near 1 if the error bars are right. "Cost" counts a member's
  one-cycle forecasts in each cycle. Seeds start at 0. Unless a table says otherwise, settings that
  are not DAPPER's were tuned on seeds from 1000, by the same search for the baselines as for our
  filters. On Lorenz-96 that is mostly five radii a factor of 1.25 apart, and on the standard, sparse, half and
  wrong-forcing cases also a fixed inflation for the one-forecast filters.

  The reference figures are those that [DAPPER](https://github.com/nansencenter/DAPPER) 1.7.1
  publishes in its model files, to two digits. A negative gap is in our favour. We have no iterative
  ensemble Kalman smoother (iEnKS; Bocquet and Sakov 2014); `iterated_engsf` stands beside it as its nearest kin, since both
  run the model again inside the update.

  `make scores` runs every row and writes this page. `make scores ARGS="--only lorenz96_hard"` runs
  one table and keeps the others, and `ARGS="--help"` lists the options that choose rows.

untuned: |-
  "Untuned" is the same command with `filter.radius=auto` and no other setting: adaptive inflation and bandwidth,
  rotation, and blocks that follow the radius. `IteratedEnGSF` keeps the row's window and number of forecasts. "Its
  radius" is the mean of what the runs found, and "Loss" compares with the tuned score in the same row.

  The adaptive rules' constants were fitted on seeds from 1000 of the Lorenz-96 and Kuramoto-Sivashinsky cases, of
  variants with other noise and sensors, of a two-scale Lorenz-96, and of a linear field in two dimensions.
  `lorenz96_laplace` and `quasi_geostrophic` were held back from that. The table leaves out the ring of 10,000
  variables, whose tuned radius is a cautious one.

tables:
  lorenz95:
    overrides: model=lorenz95
    about: >-
      The paper's Example 4, and the only case here with model noise: 40 variables, all observed
      every 0.05 time units with R = 2I. No filter is tuned or has a radius.
    rows:
      - {filter: enkf, members: 100}
      - {filter: engsf, members: 100}
      - {filter: engsf_paper, members: 100}

  lorenz63_standard:
    overrides: experiment=lorenz63_standard
    about: >-
      Lorenz-63, with all three variables observed every 0.25 time units and R = 2I. The rows for
      DAPPER's own methods have its settings. `sir` also has adaptive inflation, which brings back
      a run that has lost the truth; that setting was not tuned on separate seeds. The ETKF has 400
      seeds, because about one run in fifty loses track for a while, which can move a mean of 16 by
      15%.
    rows:
      - {filter: etkf, members: 10, peer: ETKF, published: 0.60, batch: 400}
      - {filter: enkf, members: 100, peer: EnKF, published: 0.56}
      - {filter: engsf, members: 100}
      - {filter: sir, members: 100, peer: particle filter, published: 0.38}
      - {filter: sir, members: 800, peer: particle filter, published: 0.28}
      - {filter: iterated_engsf, members: 10, peer: iEnKS, published: 0.31}
      - {filter: iterated_engsf, members: 20, peer: "iEnKS, N = 10", published: 0.31}

  lorenz96_standard:
    overrides: experiment=lorenz96_standard
    about: >-
      Lorenz-96, with all 40 variables observed every 0.05 time units and R = I. The forecast is
      nearly Gaussian, so a mixture has nothing to gain. The rows for DAPPER's own methods have its
      settings, except that the ETKF needs more inflation than DAPPER's 1.013 to keep track in
      every run.
    rows:
      - {filter: enkf, members: 40, peer: EnKF, published: 0.22}
      - {filter: ensrf, members: 28, peer: serial square root, published: 0.18}
      - {filter: etkf, members: 24, peer: ETKF, published: 0.18}
      - {filter: letkf, members: 7, peer: LETKF, published: 0.22}
      - {filter: letkf, members: 20}
      - {filter: engsf, members: 100}
      - {filter: local_engsf, members: 7}
      - {filter: local_engsf, members: 20}
      - {filter: iterated_engsf, members: 20}

  lorenz96_hard:
    overrides: experiment=lorenz96_hard
    about: >-
      Lorenz-96, with every other of 40 variables observed every 0.4 time units and R = 0.5I. The
      forecast is far from Gaussian. DAPPER's figures for N = 40 and 100 come from a model step of
      0.02; ours is 0.05 throughout. With `window=2` the update reaches two cycles back, as the
      iEnKS's does at a cost of 21. A third cycle gains a little with 100 members, and loses with 20. The figure shows the untuned
      scores where there are any.
    figure: Lorenz-96, half observed every 0.4 time units
    rows:
      - {filter: enkf, members: 20}
      - {filter: enkf, members: 40}
      - {filter: enkf, members: 100}
      - {filter: letkf, members: 20}
      - {filter: letkf, members: 40, peer: LETKF, published: 1.0}
      - {filter: letkf, members: 100, peer: LETKF, published: 0.84}
      - {filter: letkf, members: 400, peer: LETKF, published: 0.79, batch: 4}
      - {filter: local_engsf, members: 20}
      - {filter: local_engsf, members: 40}
      - {filter: local_engsf, members: 100}
      - {filter: local_engsf, members: 400, batch: 4}
      - {filter: iterated_engsf, members: 20}
      - {filter: iterated_engsf, members: 40, peer: iEnKS, published: 0.52}
      - {filter: iterated_engsf, members: 100, peer: iEnKS, published: 0.43}
      - {filter: iterated_engsf, members: 20, settings: window=2}
      - {filter: iterated_engsf, members: 40, settings: window=2, peer: iEnKS, published: 0.52}
      - {filter: iterated_engsf, members: 100, settings: window=2, peer: iEnKS, published: 0.43}
      - {filter: iterated_engsf, members: 20, settings: window=3}
      - {filter: iterated_engsf, members: 40, settings: window=3, peer: iEnKS, published: 0.52}
      - {filter: iterated_engsf, members: 100, settings: window=3, peer: iEnKS, published: 0.43}

  lorenz96_sparse:
    overrides: experiment=lorenz96_sparse
    about: >-
      Lorenz-96, with every fourth of 40 variables observed every 0.15 time units and R = I. Bach et al.
      (2025) give 2.02, 1.58, 1.40 and 1.30 for their tuned LETKF at N = 10, 20, 40 and 100, and put
      their trained filter 15 to 20% ahead of it at N = 100.
    rows:
      - {filter: letkf, members: 10}
      - {filter: letkf, members: 20}
      - {filter: letkf, members: 40}
      - {filter: letkf, members: 100}
      - {filter: local_engsf, members: 10}
      - {filter: local_engsf, members: 20}
      - {filter: local_engsf, members: 40}
      - {filter: local_engsf, members: 100}
      - {filter: iterated_engsf, members: 40}
      - {filter: iterated_engsf, members: 100}

  lorenz96_half:
    overrides: experiment=lorenz96_half
    about: >-
      Lorenz-96, with the first 20 of 40 variables observed every 0.05 time units and R = I (Miyoshi
      2011). Nearly all of the error lies in the other half. DAPPER's figure comes from a model step
      of 0.005; ours is 0.025.
    rows:
      - {filter: letkf, members: 10, peer: LETKF, published: 2.1}
      - {filter: local_engsf, members: 10, peer: LETKF, published: 2.1}
      - {filter: iterated_engsf, members: 10, peer: LETKF, published: 2.1}

  lorenz96_wrong_forcing:
    overrides: experiment=lorenz96_wrong_forcing
    about: >-
      Lorenz-96, with every other variable observed every 0.05 time units and R = I. The truth has
      F = 8 and the filter F = 7, which inflation must make up for.
    rows:
      - {filter: letkf, members: 20}
      - {filter: local_engsf, members: 20}
      - {filter: iterated_engsf, members: 20}

  carry_over:
    overrides: >-
      experiment=lorenz96_hard experiment.tuned=null cycles=500 model.dynamics.dim=80
      model.dynamics.forcing=6 model.observation.operator.step=4
    about: >-
      Whether the gains carry over to another size, forcing and network: 80 variables, F = 6, and
      every fourth variable observed. The window's constants are fitted on this case,
      the next and `lorenz96_hard`, on other seeds.
    rows:
      - {filter: letkf, members: 40, settings: radius=5 inflation=adaptive rotate=true}
      - {filter: local_engsf, members: 40, settings: radius=5}
      - {filter: iterated_engsf, members: 40, settings: radius=9 block=3}
      - {filter: iterated_engsf, members: 40, settings: radius=18 block=5 window=2}

  carry_over_strong_forcing:
    overrides: >-
      experiment=lorenz96_hard experiment.tuned=null cycles=500 model.dynamics.dim=60
      model.dynamics.forcing=10 model.observation.operator.step=3 interval=0.2 burn_in=100
    about: >-
      The same with 60 variables, F = 10, and every third variable observed every 0.2 time units.
      With observations 0.4 apart, neither the LETKF nor `local_engsf` keeps track.
    rows:
      - {filter: letkf, members: 40, settings: radius=7.5 block=2 inflation=adaptive rotate=true}
      - {filter: local_engsf, members: 40, settings: radius=5}
      - {filter: iterated_engsf, members: 40, settings: radius=15 block=4}
      - {filter: iterated_engsf, members: 40, settings: radius=22.5 block=6 window=2}

  lorenz96_laplace:
    overrides: experiment=lorenz96_laplace
    is_held_back: true
    about: >-
      Lorenz-96 with 80 variables, every other one observed every 0.1 time units with Laplace noise
      of variance 1. The LETKF uses only that variance, and `local_engsf` the true density; DAPPER's
      own nonlinear filter has 0.57.
    rows:
      - {filter: letkf, members: 40, peer: LETKF, published: 0.44}
      - {filter: local_engsf, members: 40, peer: LETKF, published: 0.44}
      - {filter: iterated_engsf, members: 40, peer: LETKF, published: 0.44}

  kuramoto_sivashinsky:
    overrides: experiment=kuramoto_sivashinsky
    about: >-
      The Kuramoto-Sivashinsky equation at 128 points, all observed every time unit with R = I.
      The forecast is nearly Gaussian, and the mixture gains nothing. All three filters are tuned over the same 29 settings of radius and
      inflation, on 12 seeds of 10,000 cycles. DAPPER's fixed inflations, 1.06 at N = 6 and 1.02 at
      N = 16, score a little better while they keep track, but over this length most runs with
      them lose it for a while. So does DAPPER itself: one run at N = 6 has a mean of 0.22, and a
      median of 0.147.
    rows:
      - {filter: letkf, members: 4, peer: LETKF, published: 0.18}
      - {filter: local_engsf, members: 4, peer: LETKF, published: 0.18}
      - {filter: iterated_engsf, members: 4, peer: LETKF, published: 0.18}
      - {filter: letkf, members: 6, peer: LETKF, published: 0.14}
      - {filter: local_engsf, members: 6, peer: LETKF, published: 0.14}
      - {filter: iterated_engsf, members: 6, peer: LETKF, published: 0.14}
      - {filter: letkf, members: 16, peer: LETKF, published: 0.11}
      - {filter: local_engsf, members: 16, peer: LETKF, published: 0.11}
      - {filter: iterated_engsf, members: 16, peer: LETKF, published: 0.11}

  quasi_geostrophic:
    overrides: experiment=quasi_geostrophic
    is_held_back: true
    about: >-
      The ocean of Sakov and Oke (2008): 16,641 variables, and 300 sensors with R = 4I on a track
      that shifts in every cycle. Truths and members are different snapshots of one long run.
      The first two rows have DAPPER's settings; its 0.51 is with
      adaptive inflation, and it gives 0.52 for 1.02. The other rows stand beside its best score for
      25 members. Their radius, block and inflation are the best of only four settings on one seed, which flatters
      the untuned scores beside them. Neither the mixture nor iterating adds to the gain over DAPPER.
    after: "![Truth, estimate, error and spread at the end of a run](figures/quasi_geostrophic.png)"
    rows:
      - {filter: letkf, members: 25, peer: LETKF, published: 0.64, batch: 4,
         settings: radius=18.2 block=2 inflation=1.04, is_tuned: false}
      - {filter: letkf, members: 45, peer: LETKF, published: 0.51, batch: 1,
         settings: radius=18.2 block=2 inflation=1.02, is_tuned: false}
      - {filter: letkf, members: 25, peer: serial filter, published: 0.58, batch: 4}
      - {filter: local_engsf, members: 25, peer: serial filter, published: 0.58, batch: 4}
      - {filter: iterated_engsf, members: 25, peer: serial filter, published: 0.58, batch: 4}

  lorenz96_arctan:
    overrides: experiment=lorenz96_arctan
    about: >-
      The case of the ensemble score filter (Bao, Zhang and Zhang 2024): Lorenz-96 with 100
      variables, each observed every 0.1 time units through `arctan` with an sd of 0.05. The prior,
      N(0, I), knows nothing of the truth, and members are kept within ±50. The results stored with
      its authors' code are 0.193 for the score filter and 0.138 for their LETKF. The first three rows are tuned on
      these 100 variables; on 10,000, that radius of `local_engsf` loses patches for good. The last row has the experiment's
      own, which is tuned on 10⁵. [The speed page](speed.md#large-states) goes on to 10⁶.
    rows:
      - {filter: letkf, members: 20, settings: radius=11.0 block=3}
      - {filter: local_engsf, members: 20, settings: radius=11.0 block=3}
      - {filter: iterated_engsf, members: 20, settings: radius=17.0 block=5}
      - {filter: local_engsf, members: 20, batch: 4, overrides: model.dynamics.dim=10000}
