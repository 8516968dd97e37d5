# A stirred-tank reactor around its cold steady state, with the usual textbook constants. Time is in
# minutes. The outputs are the concentration (mol/L) and the temperature (K), and the input is the
# coolant's temperature. Held above 303 K, it ignites the reactor.
_target_: zonoreach.data.ReactorPlant
dilution: 1.0  # q / V = 100 / 100
feed_concentration: 1.0
feed_temperature: 350.0
rate_factor: 7.2e+10
activation: 8750.0  # E / R
heating: 209.205  # -ΔH / (ρ Cp) = 50,000 / 239
cooling: 2.09205  # UA / (V ρ Cp) = 50,000 / 23,900
dt: 0.1
process_noise: 0.2  # on the coolant's temperature
concentration_noise: 0.001
temperature_noise: 0.05

initial_set: {center: [0.877, 324.5], radius: [0.1, 8.0], generators: null}
input_set: {center: [298], radius: 10.0, generators: null}
variation: {shift: 0.25, scale: [0.75, 1.25]}
